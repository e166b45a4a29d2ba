"""At given t, a Gaussian for x, and the marginal density of t that it implies.

It is Laplace's, but centred where the gradient is zero on average over its own spread. The mode
can be far from that, as where some of x are scales of others.
"""

from dataclasses import dataclass, fields

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluation
from aestan.learning import limits
from aestan.learning.general.cholesky import Factors, factors, stored_factors
from aestan.learning.general.climbing import Climb
from aestan.learning.general.hessians import Hessians
from aestan.learning.general.structure import Structure

_HESSIANS, _STEPS = 12, (8, 25)  # the fewest and the most that one Hessian is given
_NOTHING_LEFT = 1e-3  # of Newton's decrement
_PAIRS, _NARROWINGS = 2, 8
_PER_LEVEL, _PER_ENTRY = 5e-4, 2e-7  # seconds to factor a Hessian, and to climb with it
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


def conditionals(
    structure: Structure, starts: Array, known: Conditionals | None = None
) -> Conditionals:
    """By Newton's method in x, from these points of u. `known` ones nearby save a Hessian each."""
    hessians = structure.hessians
    per_point = (
        max(hessians.colours, 2 * _STEPS[0]) * starts.shape[1] + 3 * hessians.ordering.entries
    )
    count = max(1, _AT_ONCE // per_point)
    batches = (starts[at : at + count] for at in range(0, len(starts), count))
    return Conditionals.joined([_batch(structure, batch.copy(), known) for batch in batches])


def _nearest(structure: Structure, known: Conditionals, points: Array) -> Conditionals:
    own, others = (one[:, structure.shared] / structure.sd for one in (points, known.points))
    distances = np.vecdot(others, others) - 2 * own @ others.T
    return known[np.where(np.isfinite(known.heights), distances, np.inf).argmin(axis=1)]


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


def _batch(structure: Structure, points: Array, known: Conditionals | None) -> Conditionals:
    hessians, count = structure.hessians, len(points)
    heights, slopes = np.full(count, -np.inf), np.full(points.shape, np.nan)
    log_scales, log_sds = np.full((2, count, len(hessians.values)), np.nan)
    links = np.zeros((count, len(hessians.ordering.all_links[0])), np.float32)
    going, gains = np.flatnonzero(np.isfinite(points).all(axis=1)), np.full(count, np.nan)
    if known and len(going):
        near = _nearest(structure, known, points[going])
        points[going], heights[going], gains[going] = _approached(structure, near, points[going])
    for _ in range(_HESSIANS):
        if not len(going):
            break
        own = points[going]
        scales, entries = hessians.at(own)
        meter.add(_PER_LEVEL * len(hessians.ordering.ends) + _PER_ENTRY * entries.size)
        found = factors(hessians.ordering, entries)
        smoothed, at = _smoothed(structure, found, scales, own)
        climb = _climbed(smoothed, found, scales, own, at)
        log_scales[going], log_sds[going] = np.log(scales.T), np.log(found.pivots.T) / -2
        new, gain = climb.levels + (log_scales + log_sds)[going].sum(axis=1), climb.gains
        # The determinant is that of the point before, and moves in step with it.
        left = np.abs(new - heights[going]) * np.sqrt(gain / gains[going])
        is_done = climb.is_quadratic | (gain < _NOTHING_LEFT) | (left < limits.SETTLED_HEIGHT)
        points[going], slopes[going], links[going] = climb.points, climb.slopes, found.all_links
        heights[going], gains[going] = np.where(np.isfinite(new), new, -np.inf), gain
        going = going[~is_done & np.isfinite(new)]
    return Conditionals(points, heights, slopes[:, structure.shared], log_scales, log_sds, links)


def _approached(structure: Structure, near: Conditionals, points: Array) -> tuple[Array, ...]:
    """The points, heights and gains after a climb with the neighbours' Hessians."""
    hessians, scales = structure.hessians, np.exp(near.log_scales.T)
    guide = stored_factors(hessians.ordering, near.log_sds, near.links)
    smoothed = _Smoothed(hessians, _offsets(hessians, guide, scales), structure.is_smoothed)
    climb = _climbed(smoothed, guide, scales, points, smoothed.at(points, np.arange(len(points))))
    return climb.points, climb.levels + (near.log_scales + near.log_sds).sum(axis=1), climb.gains


def _offsets(hessians: Hessians, found: Factors, scales: Array) -> Array:
    # Signs, and not normals, give each value's own skew exactly.
    signs = generator(0, "smoothing").choice((-1.0, 1.0), (_PAIRS, len(scales)))
    offsets = np.zeros((scales.shape[1], _PAIRS, len(hessians.units)))
    offsets[..., hessians.places] = np.stack([(scales * found.correlated(s)).T for s in signs], 1)
    return offsets


def _smoothed(
    structure: Structure, found: Factors, scales: Array, points: Array
) -> tuple[_Smoothed, Evaluation]:
    """With its levels and slopes. Where a kink or a wall is in reach, `scales` are narrowed."""
    hessians = structure.hessians
    offsets = _offsets(hessians, found, scales)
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
    return smoothed, (levels, slopes) if smoothed.is_used else hessians.evaluate(points)


def _climbed(
    smoothed: _Smoothed, found: Factors, scales: Array, points: Array, at: Evaluation
) -> Climb:
    """With one Hessian, for about half the gradients of another."""
    hessians = smoothed.hessians
    steps = np.clip(hessians.colours // (4 * _PAIRS if smoothed.is_used else 2), *_STEPS)
    climb = Climb(smoothed.at, hessians.places, points, at)
    climb.run(lambda slopes: (scales * found.solve(scales * slopes.T)).T, steps, _NOTHING_LEFT)
    return climb
