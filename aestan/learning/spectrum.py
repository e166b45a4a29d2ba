"""The learner for large Hessians that are too full to factor, as those of random walks in a matrix.

Lanczos's method finds the stiffest and the widest directions at about two gradients each, where
draws would take hundreds. Non-centred effects are first centred as far as the data measure them.
"""

import numpy as np

from aestan.autoencoder.misfit import Coordinates, Presamples, balanced_scale
from aestan.common import progress
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Funnel
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.basis.rescaling import scale_rates
from aestan.learning.coordinates import cheapest
from aestan.learning.hierarchy import hierarchy
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import Product, behind, hessian_times, ritz_pairs
from aestan.sampling.target import Target


def spectrum(pilot: Pilot) -> Proposals:
    """Propose those directions, and again from each trial's draws."""
    target = pilot.target
    # A design's axes come cheaply from draws, and may allow a slice.
    is_regression = target.regression and 2 * target.regression.size > target.parameters
    if not pilot.is_burn_in or is_regression or target.dimension < 2 * limits.KRYLOV:
        return
    while True:
        progress.doing("Probing the stiffest and the widest directions")
        outer = _partly_centred(target, samples := pilot.samples.latest(0.5))
        found = extreme_axes(behind(target.probe, outer), samples.behind(outer))
        pilot = yield Proposal(cheapest(target, found, outer).whole() + outer, is_white=True)


def extreme_axes(evaluate: Evaluate, seen: Presamples) -> Coordinates:
    """Of the Hessian at the draws' mean, in scales that suit what its stiff directions leave."""
    found = _axes(evaluate, seen.points.mean(axis=0), _scales(evaluate, seen))
    # A wide direction that rests on a few values is cheaper as their scales.
    widths = np.sqrt(1 + found.axes**2 @ np.maximum(found.stretch**2 - 1, 0))
    return _axes(evaluate, found.mean, found.scale * np.where(widths > limits.NOISE, widths, 1))


def _axes(evaluate: Evaluate, centre: Array, scale: Array) -> Coordinates:
    curvatures, axes = ritz_pairs(_hessian(evaluate, centre, scale), len(centre), limits.KRYLOV, 6)
    # One point's Hessian can be flat or worse along a curved ridge, which tells nothing.
    is_known = curvatures > limits.FLATTEST_AXIS
    return Coordinates(centre, scale, axes[is_known].T, curvatures[is_known] ** -0.5)


def _scales(evaluate: Evaluate, seen: Presamples) -> Array:
    """A few stiff directions touch every value, and so make each look far narrower than it is."""
    centre, scale = seen.points.mean(axis=0), balanced_scale(seen.points, seen.gradients)
    signs = generator(0, "spectrum").choice((-1.0, 1.0), (limits.KRYLOV // 10, len(centre)))
    for _ in range(2):
        times = _hessian(evaluate, centre, scale)
        stiff = ritz_pairs(times, len(centre), limits.KRYLOV // 2, 16)[1][-limits.KRYLOV // 4 :]
        moves = signs - signs @ stiff.T @ stiff
        answers = (own := times(moves)) - own @ stiff.T @ stiff
        scale = scale * balanced_scale(moves, answers)
    return scale


def _partly_centred(target: Target, samples: Presamples) -> Stack:
    """Under a standard normal prior, what a value's variance lacks of one is the data's share."""
    parts, probe = hierarchy(target), target.probe
    rates = scale_rates(probe, samples.points[-1], samples.points, parts).T
    if not (is_used := rates.any(axis=0)).any():
        return Stack()
    gauges, shares = parts.possible_gauges[is_used], 1 - np.minimum(_scales(probe, samples), 1) ** 2
    centre, widths = np.zeros(len(rates)), np.full(len(gauges), limits.FARTHEST)
    centre[gauges] = np.median(samples.points[:, gauges], axis=0)
    rates = -rates[:, is_used] * shares[:, None] * widths
    return Stack((Funnel(centre, gauges, 0 * rates, gauges, widths, rates),))


def _hessian(evaluate: Evaluate, centre: Array, scale: Array) -> Product:
    """Return the product with the precision in these scales, for moves of length one."""
    gradient, length = evaluate(centre[None])[1], np.sqrt(len(centre))

    def times(moves: Array) -> Array:
        [slopes], _ = hessian_times(evaluate, centre[None], length * scale * moves, gradient)
        return -slopes * scale / length

    return times
