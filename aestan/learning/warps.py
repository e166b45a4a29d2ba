"""Making skewed values normal, behind any layers. A scale near zero is the usual one.

Each is profiled with the others held at a few draws, which reaches tails that no trial has seen.
"""

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Spline
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import behind
from aestan.learning.splines import quantiles_of, through

_HELD_AT = 4  # draws
_REACHES = np.sinh(np.linspace(-3.6, 3.6, 19))  # in SDs


def warps(pilot: Pilot) -> Proposals:
    later = pilot.later
    # A warp would keep the linear layers from folding into a regression's design.
    folds = pilot.target.foldable and later.is_linear
    if folds or later.has(Spline) or not pilot.has_mixed:
        return
    if layer := spline(behind(pilot.target.probe, later), pilot.samples.behind(later)):
        yield Proposal(layer + later, needs_trial=False)


def spline(evaluate: Evaluate, seen: Presamples) -> Stack:
    """For those values whose own misfit at the draws it lowers."""
    skews = _skews(seen)
    # Warping some gains little while many others are nearly as bad.
    left = np.sort(skews)[: -limits.MOST_WARPED].max(initial=0)
    own = np.flatnonzero(skews > limits.LEAST_MISFIT + 2 * left)
    found = {at: _quantiles(evaluate, seen.points, at) for at in own.tolist()}
    places = {at: quantiles for at, quantiles in found.items() if quantiles is not None}
    if not places:
        return Stack()
    own, tried = np.array(list(places)), _layer(places)
    gains = seen.balanced().misfits() - seen.behind(tried).balanced().misfits()
    kept = own[gains[own] > limits.LEAST_MISFIT]
    return _layer({at: places[at] for at in kept}) if len(kept) else Stack()


def _layer(places: dict[int, Array]) -> Stack:
    found = through(np.array(list(places.values())), np.eye(len(places)))
    shape = found.offset, found.slope, found.bends, found.sharpness, found.knots
    return Stack((Spline(np.array(list(places)), *shape),))


def _quantiles(evaluate: Evaluate, draws: Array, at: int) -> Array | None:
    """None if the profile has a gap or a second peak, which a spline would only hide."""
    low, middle, high = np.quantile(draws[:, at], [0.16, 0.5, 0.84])
    places = middle + (high - low) / 2 * _REACHES
    points = np.tile(draws[np.linspace(0, len(draws) - 1, _HELD_AT).astype(int)], (len(places), 1))
    points[:, at] = np.repeat(places, _HELD_AT)
    heights = evaluate(points)[0].reshape(len(places), _HELD_AT).mean(axis=1)
    is_near = heights > np.nanmax(np.append(heights, -np.inf)) - 4 * limits.DEEPEST
    rises = np.diff(heights[is_near]) > 0
    if len(rises) < 2 or not rises[0] or np.count_nonzero(np.diff(rises)) != 1:
        return None
    return quantiles_of(np.column_stack([places, heights])[is_near], (high - low) / 2)


def _skews(seen: Presamples) -> Array:
    """The part of each value's misfit that a curve in that value explains, beyond chance."""
    z, g = seen.standardised(seen.points.std(axis=0) + 1e-300)
    rest = g - z * (z * g).mean(axis=0)
    curves = np.stack([np.abs(z), np.tanh(z)])
    curves -= curves.mean(axis=1, keepdims=True) + z * (z * curves).mean(axis=1, keepdims=True)
    explained = (curves * rest).mean(axis=1) ** 2 / (curves**2).mean(axis=1)
    return np.nan_to_num(explained.sum(axis=0) - 10 * rest.var(axis=0) / len(z))
