"""From a profile of one value's log density to the monotone spline that makes it normal."""

from statistics import NormalDist

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.marginal import Marginal

_ADJUSTMENTS, _LEAST_SLOPE, _MOST_LOWERED = 6, 1e-3, 2.0
_QUANTILES, _SHARPNESS, _GRID = np.arange(-3.0, 4), 2.0, 40


def quantiles_of(profile: Array, sd: float) -> Array:
    """Of a density that is known at a few places, between which it is like a normal's."""
    places, heights = profile.T
    if not 0 < (best := heights.argmax()) < len(places) - 1:
        return places[best] + sd * _QUANTILES
    parabola = np.polyfit(
        places[best - 1 : best + 2], heights[best - 1 : best + 2] - heights[best], 2
    )
    summit = -parabola[1] / (2 * parabola[0])
    drops = np.polyval(parabola, summit) + heights[best] - heights
    radii = np.maximum.accumulate(np.sign(places - summit) * np.sqrt(2 * np.maximum(drops, 0)))
    beyond = [
        places[end] + places[end] - places[end + inward] for end, inward in ((0, 1), (-1, -1))
    ]
    knots = np.array([beyond[0], *places, beyond[1]])
    radii = np.array([2 * radii[0] - radii[1] - 0.5, *radii, 2 * radii[-1] - radii[-2] + 0.5])
    grid = np.interp(np.linspace(0, len(knots) - 1, _GRID * len(knots)), range(len(knots)), knots)
    masses = np.exp(-(np.interp(grid, knots, radii) ** 2) / 2) * np.gradient(grid)
    shares = (masses.cumsum() - masses / 2) / masses.sum()
    return np.interp([NormalDist().cdf(w) for w in _QUANTILES], shares, grid)


def through(places: Array, root: Array) -> Marginal:
    """The map that takes each of `_QUANTILES` near its place.

    Smooth bends let a steep piece leak into its neighbours, so their slopes are lowered for it.
    """
    rises, origin = np.diff(places), np.zeros(len(places))
    rises = np.maximum(rises, _LEAST_SLOPE * rises.max(axis=1, keepdims=True))
    slopes, knots = rises / np.diff(_QUANTILES), _SHARPNESS * _QUANTILES[1:-1]
    least = slopes / _MOST_LOWERED
    for _ in range(_ADJUSTMENTS):
        shape = slopes[:, 0], np.diff(slopes) / _SHARPNESS, np.full(len(knots), _SHARPNESS), knots
        reached = Marginal(origin, root, origin, *shape).bent(_QUANTILES[:, None] + origin)[0].T
        slopes = np.maximum(slopes * rises / np.diff(reached), least)
    middle = len(_QUANTILES) // 2
    return Marginal(origin, root, places[:, middle] - reached[:, middle], *shape)
