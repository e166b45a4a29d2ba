"""Tails that the chains never reached, such as a funnel's neck. No divergence need show them.

Along one value, with the others held at a draw, the density is that value's conditional. Its mean
over draws is the marginal, wherever it is asked for.
"""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence
from aestan.diagnostics.densities import Density
from aestan.diagnostics.modes import spots

UNREACHED = (
    "The density has mass in a tail of {} that no draw reached, so the outer quantiles are too "
    "narrow. Raise --adapt-delta toward 1, or reparameterise the model."
)
MUCH_UNREACHED = (
    "Over 2.5% of the posterior seems to lie in a tail of {} that no draw reached, so intervals "
    "are wrong. A vague prior on a scale, such as gamma(0.001, 0.001), can put much mass next to "
    "zero: give one that rules out implausible values, or reparameterise the model."
)
MUCH = 0.025  # of the mass: all that a 95% interval leaves on one side
_MISSED = 12.0  # effective draws; that so many would all stay away has a chance of 6 in a million

_SCREENED, _CONFIRMING = 4, 100  # draws
_INSIDE = 0, 0.02, 0.16, 0.5, 0.84, 0.98, 1  # quantiles: even steps would miss a narrow peak
_BEYOND, _DOUBLINGS = np.array([0.3, 0.9, 1.8, 3.2]), 8  # SDs, and of the last of them
DEEPEST = 15.0  # in log density: not even the longest tail has mass below this
_FLAT = 0.25  # slope of a log scale's log density toward zero, where usual priors give one
_FLATTEST = 1 / 700  # doubles end there


def unreached(draws: Array, columns: Array, density: Density) -> Array:
    """For these columns of (chains, draws, values), the least share of the mass that lies beyond
    all draws. It is zero unless that is far more than chance explains."""
    shares = np.zeros(len(columns))
    if not len(columns):
        return shares
    ess = np.nan_to_num(convergence(draws[..., columns]).ess_tail)
    screened = _masses(draws, _SCREENED, columns, density).mean(axis=0).max(axis=1)
    if (is_suspect := screened * ess > _MISSED / 2).any():
        masses = _masses(draws, _CONFIRMING, columns[is_suspect], density)
        least = masses.mean(axis=0) - 2 * masses.std(axis=0) / np.sqrt(len(masses))
        shares[is_suspect] = least.max(axis=1)
    return np.where(shares * ess > _MISSED, shares, 0)


def on_plateau(draws: Array, profile: Array) -> float:
    """The same share for a log scale's (chains, draws), from rows of a place and the log marginal.

    That may be approximate, so only a plateau counts, which no usual prior gives. It is taken to go
    on at its slope, since rounding ends a profile long before a vague prior ends.
    """
    places, heights = profile[:, 0], profile[:, 1] - profile[:, 1].max()
    lengths, ends = np.diff(places), np.exp(np.minimum(heights[1:], heights[:-1]))
    slopes = np.abs(np.diff(heights)) / lengths
    is_beyond = (places[:-1] < draws.min() - 1) | (places[1:] > draws.max() + 1)
    is_flat = is_beyond & (slopes < _FLAT) & (lengths > 1)
    mass = (ends / np.maximum(slopes, _FLATTEST))[is_flat].max(initial=0)
    share = float(mass / (mass + _integrals(places, heights[None]).sum()))
    return share if share * convergence(draws[..., None]).ess_tail[0] > _MISSED else 0.0


def for_most_alike(shares: Array, own: Array, draws: Array) -> Array:
    """The shares of the values in `own`, each at the column of `draws` that is most like it."""
    found = np.zeros(draws.shape[2])
    for at in np.flatnonzero(shares):
        covariances = np.tensordot(own[..., at] - own[..., at].mean(), draws - draws[0, 0], 2)
        column = np.abs(covariances / (draws.std(axis=(0, 1)) + 1e-300)).argmax()
        found[column] = max(found[column], shares[at])
    return found


def _masses(draws: Array, count: int, columns: Array, density: Density) -> Array:
    """Below and above all draws, as (starts, columns, 2)."""
    starts = spots(draws, count)
    return np.stack([_line(starts, draws[..., at], at, density) for at in columns], axis=1)


def _line(starts: Array, own: Array, column: int, density: Density) -> Array:
    def along(places: Array) -> Array:
        points = np.repeat(starts[:, None], len(places), axis=1)
        points[..., column] = places
        heights = density(np.concatenate(points)).reshape(len(starts), -1)
        return np.nan_to_num(heights, nan=-1e300, neginf=-1e300)

    beyond, inside = own.std() * _BEYOND, np.quantile(own, _INSIDE)
    places = np.concatenate([inside[0] - beyond[::-1], inside, inside[-1] + beyond])
    heights = along(places)
    for end in (0, -1):
        for _ in range(_DOUBLINGS):
            if np.median(heights[:, end] - heights.max(axis=1)) < -DEEPEST:
                break
            farther, at = 2 * places[[end]] - inside[end], len(places) if end else 0
            places = np.insert(places, at, farther)
            heights = np.insert(heights, [at], along(farther), axis=1)
    pieces = _integrals(places, heights)
    sides = places[1:] <= inside[0], places[:-1] >= inside[-1]
    return np.asarray(pieces @ np.transpose(sides) / pieces.sum(axis=1, keepdims=True))


def _integrals(places: Array, heights: Array) -> Array:
    """Between neighbours, where the log density is taken to be straight."""
    heights = heights - heights.max(axis=1, keepdims=True)
    higher, falls = np.maximum(heights[:, 1:], heights[:, :-1]), np.abs(np.diff(heights)) + 1e-9
    return np.diff(places) * np.exp(higher) * -np.expm1(-falls) / falls
