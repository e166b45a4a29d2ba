"""Finding coefficients with one scale each, and learning the shrinkage layer for them.

Where their standard normal factors are zero, each one's gradient is in proportion to its scale.
That gives the scale's formula exactly. Draws give how much the data say about each coefficient.
"""

from dataclasses import replace

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Shrinkage
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import Hierarchy, hierarchy
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import unit_rows

_FAR, _NUDGE = 12.0, 0.1  # in log scale
_EXACT = 1e-3
_NOISE = -0.9  # a gradient that falls this fast with a scale has that scale for its noise
_POOLED_DRAWS = 4.0


def shrinkage(pilot: Pilot) -> Proposals:
    probe, parts = pilot.target.probe, hierarchy(pilot.target)
    while True:
        found = formulas(probe, pilot.samples, parts)
        if not (layers := sum((_fitted(one, pilot.samples) for one in found), Stack())):
            return
        pilot = yield Proposal(layers, exact=layers)


@np.errstate(all="ignore")
def formulas(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> list[Shrinkage]:
    """A layer for each variable of such coefficients, as yet with nothing of the data in it."""
    found, centre = [], np.median(samples.points, axis=0)
    scales = [np.arange(group.start, group.stop) for group in parts.positive]
    free = [
        np.arange(group.start, group.stop) for group in parts.groups if group not in parts.positive
    ]
    for own in free:  # or other effects would move the residuals along with their scales
        centre[own] = 0
    for own in free:
        # One vector of scales may serve several variables, the coefficients first.
        alike = [other[: len(own)] for other in scales if len(other) >= len(own)]
        if alike and (layer := _formula(evaluate, centre, own, np.array(alike).T, parts.bounded)):
            found.append(layer)
    return found


def _formula(
    evaluate: Evaluate, centre: Array, own: Array, alike: Array, shared: Array
) -> Shrinkage | None:
    """`alike` has a column for each variable that may be a factor of the scales."""
    size, signs = len(centre), generator(0, "scales").choice((-1.0, 1.0), len(own))
    low, moves = centre.copy(), np.zeros((alike.shape[1], size))
    low[alike] = -_FAR
    moves[np.arange(len(moves)), alike] = _NUDGE * signs[:, None]

    def growth(place: Array, moves: Array) -> tuple[Array, Array]:
        found = evaluate(np.vstack([place, place + moves]))[1][:, own]
        return found[0], np.log(found[1:] / found[0]) / _NUDGE

    small, by_partner = growth(low, moves)
    if (live := np.isfinite(by_partner).all(axis=0)).mean() < 0.5:
        return None
    powers = np.median((by_partner * signs)[:, live], axis=1).round(3)
    if not powers.any() or np.abs(by_partner * signs - powers[:, None])[:, live].max() > _EXACT:
        return None
    high, nudges = low.copy(), _NUDGE * unit_rows(size, shared)
    high[alike] = _FAR * np.sign(powers)
    (_, in_spike), (large, in_slab) = growth(low, nudges), growth(high, nudges)
    in_spike, in_slab = (np.median(rates[:, live], axis=1) for rates in (in_spike, in_slab))
    data = -2.0 * (in_spike < _NOISE)
    rates = np.array([-2 * (in_spike - data), -2 * (in_slab - data), data])
    rates = np.column_stack([rates, -rates @ centre[shared]])
    at_low, at_high = (np.exp(-2 * place[alike] @ powers) for place in (low, high))
    slab = np.where(live, at_low * (small / large) ** 2 - at_high, 0).clip(0)
    if not (np.isfinite(rates).all() and np.isfinite(slab).all()):
        return None
    used = powers != 0
    return Shrinkage(own, alike[:, used], powers[used], shared, rates, slab, 0 * slab, 0 * slab)


def _fitted(layer: Shrinkage, samples: Presamples) -> Stack:
    """The likelihood's gradient, regressed on each coefficient, with the slopes pooled."""
    spike, slab, data = layer.terms(samples.points)
    factors, sd = samples.points[:, layer.own], (spike + slab) ** -0.5
    values, slopes = factors * sd, (samples.gradients[:, layer.own] + factors) / (sd * data)
    centred = values - values.mean(axis=0)
    products, squares = -(centred * slopes).sum(axis=0), (centred**2).sum(axis=0)
    if not (common := products.sum() / squares.sum()) > 0:
        return Stack()
    precision = (products + _POOLED_DRAWS) / (squares + _POOLED_DRAWS / common)
    precision = np.clip(precision, 0, slopes.var(axis=0))
    return Stack(
        (replace(layer, precision=precision, pulls=(slopes + precision * values).mean(axis=0)),)
    )
