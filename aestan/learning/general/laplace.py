"""At given t, a Gaussian for x, and the marginal density of t that it implies.

It is Laplace's, but centred where the gradient is zero on average over its own spread. The mode
can be far from that, as where some of x are scales of others.
"""

from dataclasses import dataclass, fields

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.learning import limits
from aestan.learning.general.cholesky import Factors, factors
from aestan.learning.general.hessians import Hessians
from aestan.learning.general.structure import Structure

_HESSIANS, _STEPS_PER_HESSIAN, _LENGTHS = 12, 4, (1, 0.4, 0.1, 0.01)
_NOTHING_LEFT, _ROUNDING = 1e-3, 1e-7  # of Newton's decrement, and of its fall in one step
_PAIRS, _NARROWINGS = 2, 8
_AT_ONCE = 3_000_000  # numbers, over the points of one batch


@dataclass(frozen=True)
class Conditionals:
    """One row per value of t. The factors' arrays are in their order, for a unit diagonal."""

    points: Array  # in u
    heights: Array  # of the marginal, in log; −∞ where there is no centre
    slopes: Array  # of the log density along t
    log_scales: Array  # that give the unit diagonal
    log_sds: Array  # given the parents
    links: Array

    def __getitem__(self, chosen: Array | slice) -> "Conditionals":
        return Conditionals(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def highest(self) -> "Conditionals":
        return self[np.array([self.heights.argmax()])]

    @staticmethod
    def joined(parts: list["Conditionals"]) -> "Conditionals":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(Conditionals))
        return Conditionals(*map(np.concatenate, columns))


def conditionals(structure: Structure, starts: Array) -> Conditionals:
    """By Newton's method in x, from these points of u."""
    hessians = structure.hessians
    per_point = hessians.colours * starts.shape[1] + 3 * hessians.ordering.entries
    count = max(1, _AT_ONCE // per_point)
    batches = (starts[at : at + count] for at in range(0, len(starts), count))
    return Conditionals.joined([_batch(structure, batch.copy()) for batch in batches])


@dataclass(frozen=True)
class _Smoothed:
    """The log density around each point, averaged over its own offsets and their opposites."""

    hessians: Hessians
    offsets: Array  # (points, pairs, u)
    is_used: bool  # otherwise they only measure the curvature

    def at(self, points: Array, chosen: Array) -> tuple[Array, Array]:
        return self.around(points, chosen)[:2] if self.is_used else self.hessians.evaluate(points)

    def around(self, points: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """Also the curvature across the offsets, which is one if they have the right size."""
        offsets = np.hstack([self.offsets[chosen], -self.offsets[chosen]])
        levels, slopes = self.hessians.evaluate(np.concatenate(points[:, None] + offsets))
        slopes = slopes.reshape(offsets.shape)
        curvature = -np.vecdot(offsets, slopes).mean(axis=1) / len(self.hessians.values)
        return levels.reshape(len(points), -1).mean(axis=1), slopes.mean(axis=1), curvature


def _batch(structure: Structure, points: Array) -> Conditionals:
    hessians, count = structure.hessians, len(points)
    heights, slopes = np.full(count, -np.inf), np.full(points.shape, np.nan)
    log_scales, log_sds = np.full((2, count, len(hessians.values)), np.nan)
    links = np.zeros((count, len(hessians.ordering.all_links[0])), np.float32)
    going, gains = np.flatnonzero(np.isfinite(points).all(axis=1)), np.full(count, np.nan)
    for _ in range(_HESSIANS):
        if not len(going):
            break
        own = points[going]
        scales, entries = hessians.at(own, hessians.evaluate(own)[1])
        found = factors(hessians.ordering, entries)
        smoothed, levels, own_slopes = _smoothed(structure, found, scales, own)
        before = levels.copy()
        is_quadratic = _climb(smoothed, found, scales, own, levels, own_slopes)
        log_scales[going], log_sds[going] = np.log(scales.T), np.log(found.pivots.T) / -2
        new, gain = levels + (log_scales + log_sds)[going].sum(axis=1), levels - before
        # The determinant is that of the point before, and moves in step with it.
        left = np.abs(new - heights[going]) * np.sqrt(gain / gains[going])
        is_done = is_quadratic | (gain < _NOTHING_LEFT) | (left < limits.SETTLED_HEIGHT)
        points[going], slopes[going], links[going] = own, own_slopes, found.all_links
        heights[going], gains[going] = np.where(np.isfinite(new), new, -np.inf), gain
        going = going[~is_done & np.isfinite(new)]
    return Conditionals(points, heights, slopes[:, structure.shared], log_scales, log_sds, links)


def _smoothed(
    structure: Structure, found: Factors, scales: Array, points: Array
) -> tuple[_Smoothed, Array, Array]:
    """With its levels and slopes. Where a kink or a wall is in reach, `scales` are narrowed."""
    hessians = structure.hessians
    # Signs, and not normals, give each value's own skew exactly.
    signs = generator(0, "smoothing").choice((-1.0, 1.0), (_PAIRS, len(scales)))
    offsets = np.zeros((len(points), _PAIRS, points.shape[1]))
    offsets[..., hessians.places] = np.stack([(scales * found.correlated(s)).T for s in signs], 1)
    smoothed = _Smoothed(hessians, offsets, structure.is_smoothed)
    left = np.flatnonzero(np.isfinite(offsets).all((1, 2)))
    levels, slopes = np.full(len(points), np.nan), np.full(points.shape, np.nan)
    for _ in range(_NARROWINGS):
        if not len(left):
            break
        levels[left], slopes[left], curvature = smoothed.around(points[left], left)
        excess = np.nan_to_num(curvature, nan=np.inf) / limits.STIFFER
        left, factor = left[excess > 1.1], np.minimum(excess[excess > 1.1], 16) ** -0.5
        offsets[left] *= factor[:, None, None]
        scales[:, left] *= factor
    return smoothed, *((levels, slopes) if smoothed.is_used else hessians.evaluate(points))


def _climb(
    smoothed: _Smoothed, found: Factors, scales: Array, points: Array, levels: Array, slopes: Array
) -> Array:
    """A few steps with one Hessian, in place. Returns where the density was quadratic."""
    places = smoothed.hessians.places
    is_quadratic, decrement = np.zeros(len(points), bool), np.zeros(len(points))
    for number in range(_STEPS_PER_HESSIAN):
        own = slopes[:, places].T
        steps = (scales * found.solve(scales * own)).T
        decrement, last = np.vecdot(steps, own.T), decrement
        left = np.flatnonzero(decrement > _NOTHING_LEFT)
        if number == 1:
            is_quadratic = decrement < _ROUNDING * last
        if not len(left):
            break
        for length in _LENGTHS:
            tried = points[left]
            tried[:, places] += length * steps[left]
            new_levels, new_slopes = smoothed.at(tried, left)
            is_higher = (new_levels > levels[left]) & np.isfinite(new_slopes).all(axis=1)
            better, left = left[is_higher], left[~is_higher]
            points[better], levels[better] = tried[is_higher], new_levels[is_higher]
            slopes[better] = new_slopes[is_higher]
            if not len(left):
                break
    return is_quadratic
