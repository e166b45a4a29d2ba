"""Undoing non-centred forms, so that the data's curvature stays put when the scales move.

Each function gives the layers from the centred values to those that the program declares.
"""

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Conditional
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import Hierarchy
from aestan.learning.probing import behind, unit_rows
from aestan.learning.series import recursions

_NUDGE = 0.2  # of a log scale
_SLOWEST, _FASTEST = 0.02, 1.05  # powers of a scale
_MOST_TERMS = _MANY = 64
_WIDE = 0.15, 0.4  # SD of a log scale: of independent effects, and of a field
_EXACT, _SAME = 1e-5, 1e-7


@np.errstate(all="ignore")
def centring(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Stack:
    typical, series = samples.points[-1], recursions(evaluate, samples, parts)
    return (
        rescaling(behind(evaluate, series), series.encode(typical), samples.points, parts) + series
    )


def scale_rates(evaluate: Evaluate, typical: Array, draws: Array, parts: Hierarchy) -> Array:
    """The power of each gauge τ in effects such as τ·x, where x has a Gaussian prior around zero.

    Where x is zero, its gradient is the likelihood's alone, and so grows in step with τ.
    """
    gauges, size = parts.possible_gauges, len(typical)
    is_shared = np.isin(np.arange(size), parts.shared)
    nudges = _NUDGE * np.vstack([sign * unit_rows(size, gauges) for sign in (1, -1)])
    at_zero = evaluate(np.vstack([0 * typical, nudges]) + typical * is_shared)[1]
    growth = np.where(is_shared, 1, np.nan_to_num(at_zero[1:] / at_zero[0], nan=1))
    growth = np.where((growth > 0.01) & (growth < 100), growth, 1)

    # With τ·x held still, the likelihood's gradient grows as τ does, and the prior's shrinks.
    held = evaluate(np.vstack([typical, typical / growth + nudges]))[1]
    (up, down), (above, below) = np.split(growth, 2), np.split(held[1:], 2)
    likelihood = (above - held[0] / up) / (up - 1 / up)
    prior = held[0] - likelihood
    holds = np.abs(likelihood * down + prior / down - below) < _EXACT * np.hypot(likelihood, prior)

    # A mean can pass that test too, but then the first part is the same as at zero.
    holds &= ~np.isclose(likelihood, at_zero[0], _SAME, 0)

    rates = np.log(up / down) / (2 * _NUDGE)
    follows = (np.abs(rates) > _SLOWEST) & (np.abs(rates) < _FASTEST)
    follows &= ((holds & follows).sum(axis=1) > 0.9 * follows.sum(axis=1) + 1)[:, None]
    # Many effects whose scale may well be zero are best left as they are.
    is_weak = (likelihood**2).sum(axis=1, where=follows) < (prior**2).sum(axis=1, where=follows)
    is_standard = np.isclose(prior, -typical, 1e-3).all(axis=1, where=follows)
    is_wide = draws[:, gauges].std(axis=0) > np.where(is_standard, *_WIDE)
    follows[is_weak & is_wide & (follows.sum(axis=1) > _MANY)] = False
    return np.where(follows, rates, 0)


def rescaling(evaluate: Evaluate, typical: Array, draws: Array, parts: Hierarchy) -> Stack:
    gauges, size = parts.possible_gauges, len(typical)
    if not (rates := scale_rates(evaluate, typical, draws, parts)).any():
        return Stack()
    for digits in (3, 1):
        powers, terms = np.unique(rates.round(digits).T, axis=0, return_inverse=True)
        if len(powers) <= _MOST_TERMS:
            none, precisions = np.zeros(0, int), unit_rows(len(powers), terms.ravel())
            origin, pulls = (
                np.median(draws, axis=0) * np.isin(np.arange(size), gauges),
                np.zeros((size, 0)),
            )
            return Stack((Conditional(origin, gauges, 2 * powers, precisions, pulls, none, none),))
    return Stack()
