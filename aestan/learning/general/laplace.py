"""Laplace's approximation: at given t, the mode of x, its factor, and the marginal density of t."""

from dataclasses import dataclass, fields

import numpy as np

from aestan.common.arrays import Array
from aestan.learning.general import limits
from aestan.learning.general.cholesky import Factors, factors
from aestan.learning.general.structure import Structure

_HESSIANS, _STEPS_PER_HESSIAN, _LENGTHS = 12, 4, (1, 0.4, 0.1, 0.01)
_NOTHING_LEFT, _ROUNDING = 1e-4, 1e-7  # of Newton's decrement, and of its fall in one step
_AT_ONCE = 3_000_000  # numbers, over the points of one batch


@dataclass(frozen=True)
class Conditionals:
    """One row per value of t. The factors' arrays are in their order, for a unit diagonal."""

    points: Array  # in u
    heights: Array  # of the marginal, in log; −∞ where there is no mode
    log_volumes: Array  # its part that comes from the determinant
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


def _batch(structure: Structure, points: Array) -> Conditionals:
    hessians, count = structure.hessians, len(points)
    levels, gradients = hessians.evaluate(points)
    log_scales, log_sds = np.full((2, count, len(hessians.values)), np.nan)
    links = np.zeros((count, len(hessians.ordering.all_links[0])), np.float32)
    going = np.flatnonzero(np.isfinite(levels) & np.isfinite(gradients).all(axis=1))
    for _ in range(_HESSIANS):
        if not len(going):
            break
        scales, entries = hessians.at(points[going], gradients[going])
        found = factors(hessians.ordering, entries)
        state = points[going], levels[going], gradients[going]
        is_done = _climb(structure, found, scales, *state)
        points[going], levels[going], gradients[going] = state
        done = going[is_done]
        log_scales[done], log_sds[done] = (
            np.log(scales.T[is_done]),
            np.log(found.pivots.T[is_done]) / -2,
        )
        links[done], going = found.all_links[is_done], going[~is_done]
    log_volumes = (log_scales + log_sds).sum(axis=1)
    heights = np.where(np.isfinite(levels + log_volumes), levels + log_volumes, -np.inf)
    slopes = gradients[:, structure.shared]
    return Conditionals(points, heights, log_volumes, slopes, log_scales, log_sds, links)


def _climb(
    structure: Structure, found: Factors, scales: Array, points: Array, levels: Array, slopes: Array
) -> Array:
    """A few steps with one Hessian, in place. Returns where that Hessian is the mode's too."""
    hessians, before = structure.hessians, levels.copy()
    is_quadratic, decrement = np.zeros(len(points), bool), np.zeros(len(points))
    for number in range(_STEPS_PER_HESSIAN):
        own = slopes[:, hessians.places].T
        steps = (scales * found.solve(scales * own)).T
        decrement, last = np.vecdot(steps, own.T), decrement
        left = np.flatnonzero(decrement > _NOTHING_LEFT)
        if number == 1:
            is_quadratic = decrement < _ROUNDING * last
        if not len(left):
            break
        for length in _LENGTHS:
            tried = points[left]
            tried[:, hessians.places] += length * steps[left]
            new_levels, new_slopes = hessians.evaluate(tried)
            is_higher = (new_levels > levels[left]) & np.isfinite(new_slopes).all(axis=1)
            better, left = left[is_higher], left[~is_higher]
            points[better], levels[better] = tried[is_higher], new_levels[is_higher]
            slopes[better] = new_slopes[is_higher]
            if not len(left):
                break
    return is_quadratic | (levels - before < limits.SETTLED_GAIN)
