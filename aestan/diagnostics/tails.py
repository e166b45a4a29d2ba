"""Tails that the chains never reached, such as a funnel's neck. No divergence need show them.

Along one value, with the others held at a draw, the density is that value's conditional. Its mean
over draws is the marginal, wherever it is asked for.
"""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence
from aestan.diagnostics.densities import Density
from aestan.diagnostics.masses import MISSED
from aestan.diagnostics.modes import spots

UNREACHED = (
    "The density has mass in a tail of {} that no draw reached, so the outer quantiles are too "
    "narrow. Raise --adapt-delta toward 1, or reparameterise the model."
)

_SCREENED, _CONFIRMING = 4, 100  # draws
_INSIDE = 0, 0.02, 0.16, 0.5, 0.84, 0.98, 1  # quantiles: even steps would miss a narrow peak
_BEYOND = np.array([0.3, 0.9, 1.8, 3.2])  # SDs


def unreached(draws: Array, columns: Array, density: Density) -> Array:
    """Those of the columns of (chains, draws, values) with far more mass beyond all draws than
    chance explains."""
    if not len(columns):
        return columns
    ess = np.nan_to_num(convergence(draws[..., columns]).ess_tail)
    screened = _masses(draws, _SCREENED, columns, density).mean(axis=0).max(axis=1)
    columns, ess = (own[screened * ess > MISSED / 2] for own in (columns, ess))
    if not len(columns):
        return columns
    masses = _masses(draws, _CONFIRMING, columns, density)
    least = masses.mean(axis=0) - 2 * masses.std(axis=0) / np.sqrt(len(masses))
    return columns[least.max(axis=1) * ess > MISSED]


def most_alike(own: Array, draws: Array) -> Array:
    """For each value in `own`, the column of `draws` that is most correlated with it."""
    if not own.shape[2]:
        return np.zeros(0, int)
    first, second = (np.concatenate(one - one.mean(axis=(0, 1))) for one in (own, draws))
    return np.unique(np.abs(first.T @ second / (second.std(axis=0) + 1e-300)).argmax(axis=1))


def _masses(draws: Array, count: int, columns: Array, density: Density) -> Array:
    """Below and above all draws, as (starts, columns, 2)."""
    starts, found = spots(draws, count), []
    for column in columns:
        own = draws[..., column]
        beyond, inside = own.std() * _BEYOND, np.quantile(own, _INSIDE)
        places = np.concatenate([inside[0] - beyond[::-1], inside, inside[-1] + beyond])
        points = np.repeat(starts[:, None], len(places), axis=1)
        points[..., column] = places
        heights = density(np.concatenate(points)).reshape(len(starts), -1)
        pieces = _integrals(places, np.nan_to_num(heights, nan=-1e300, neginf=-1e300))
        ends = pieces[:, : len(beyond)].sum(axis=1), pieces[:, -len(beyond) :].sum(axis=1)
        found.append(np.transpose(ends) / pieces.sum(axis=1, keepdims=True))
    return np.stack(found, axis=1)


def _integrals(places: Array, heights: Array) -> Array:
    """Between neighbours, where the log density is taken to be straight."""
    heights = heights - heights.max(axis=1, keepdims=True)
    higher, falls = np.maximum(heights[:, 1:], heights[:, :-1]), np.abs(np.diff(heights)) + 1e-9
    return np.diff(places) * np.exp(higher) * -np.expm1(-falls) / falls
