"""The marginal of t by Laplace's approximation: its peak, and its profile along each value.

A profile reaches a scale's neck, where a few hundred draws never go.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common import progress
from aestan.common.arrays import Array
from aestan.layers.marginal import Marginal
from aestan.learning import limits
from aestan.learning.general.laplace import Conditionals, conditionals
from aestan.learning.general.structure import Structure
from aestan.learning.probing import unit_rows
from aestan.learning.splines import quantiles_of, through

_LENGTHS, _FLATTEST = np.array([3.0, 1, 0.3, 0.05]), 1.0  # curvature per stride²
_RAY_POINTS, _RAY_STEP, _MOST_GROWTH = 8, 1.3, 2.5  # the step is in SDs of a normal


@dataclass(frozen=True)
class Peak:
    at: Conditionals  # one row
    precision: Array  # of t
    leans: Array  # of u along each value of t


def find_peak(structure: Structure, starts: Array, searches: int = limits.SEARCHES) -> Peak | None:
    """By Newton's method on differences, from the best of these points.

    None also where the heights are mostly noise, as when x is far from log-concave.
    """
    shared, stride, reach = structure.shared, structure.stride, structure.sd
    progress.doing("Finding the peak of the shared parameters")
    tried, peak = conditionals(structure, starts), None
    here, leans = tried.highest, unit_rows(starts.shape[1], shared)
    for _ in range(searches if np.isfinite(here.heights[0]) else 0):
        moves = reach[:, None] * leans
        around = conditionals(structure, here.points + np.vstack([moves, -moves]), here)
        if not (is_found := np.isfinite(around.heights).reshape(2, -1).all(axis=0)).all():
            reach = np.where(is_found, reach, reach / 4)
            continue
        up, down = around[: len(shared)], around[len(shared) :]
        leans = (up.points - down.points) / (2 * reach[:, None])
        slope = (up.heights - down.heights) / (2 * reach)
        curve = (down.slopes - up.slopes) / (2 * reach[:, None])
        drops = 2 * here.heights - up.heights - down.heights
        gaps = np.abs(drops - curve.diagonal() * reach**2) / (
            1 + np.abs(curve.diagonal()) * reach**2
        )
        if structure.is_smoothed and np.median(gaps) > limits.ERRATIC:
            return None
        if not structure.is_smoothed:  # a mode's slopes lack the part from the determinant
            np.fill_diagonal(curve, drops / reach**2)
        sizes, axes = np.linalg.eigh((curve + curve.T) / 2 * np.outer(stride, stride))
        precision = axes * np.maximum(np.abs(sizes), _FLATTEST) @ axes.T / np.outer(stride, stride)
        peak, step = Peak(here, precision, leans), np.linalg.solve(precision, slope)
        if np.median(precision.diagonal() * structure.sd**2) > limits.SPURIOUS:
            return None
        last, reach = reach, np.minimum(precision.diagonal() ** -0.5, stride / 2)
        if step @ slope < 0.5 and (np.abs(np.log(reach / last)) < np.log(4)).all():
            break
        step /= max(1, np.abs(step / stride).max())
        tried = conditionals(
            structure, _from(structure, here.points, np.outer(_LENGTHS, step), leans), here
        )
        tried = Conditionals.joined([tried, around])
        if tried.heights.max() <= here.heights[0]:
            break
        here = tried.highest
    return peak


def ascended(structure: Structure, starts: Array) -> Array:
    """By BFGS. Smoothed slopes are the marginal's own, so a step needs only one new point."""
    shared, stride, inverse = structure.shared, structure.stride, np.diag(structure.sd**2)
    here = conditionals(structure, starts).highest
    leans, unit = unit_rows(here.points.shape[1], shared), np.eye(len(shared))
    for _ in range(limits.SEARCHES + len(shared) if np.isfinite(here.heights[0]) else 0):
        step = inverse @ here.slopes[0]
        step /= max(1, np.abs(step / stride).max())
        for length in _LENGTHS[1:]:
            new = conditionals(
                structure, _from(structure, here.points, length * step[None], leans), here
            )
            if (gain := new.heights[0] - here.heights[0]) > 0:
                break
        else:
            break
        moved, fall, here = length * step, here.slopes[0] - new.slopes[0], new
        if gain < limits.SETTLED_HEIGHT:
            break
        if (product := moved @ fall) > 0:
            turn = unit - np.outer(moved, fall) / product
            inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / product
        else:
            inverse = 4 * inverse
    return here.points if np.isfinite(here.heights[0]) else starts


def centre_of(structure: Structure, draws: Array) -> Peak | None:
    """What stands for the peak once there are draws."""
    shared, point = structure.shared, draws.mean(axis=0)
    t = draws[:, shared] - point[shared]
    nearest = draws[np.vecdot(t, t / t.var(axis=0)).argmin()]
    at = conditionals(structure, _higher(structure, point[None], nearest[None]))
    precision = np.linalg.inv(t.T @ t / len(t))
    return (
        Peak(at, precision, precision @ t.T @ (draws - point) / len(t))
        if np.isfinite(at.heights[0])
        else None
    )


def profiled(structure: Structure, peak: Peak) -> tuple[Marginal, Conditionals]:
    """The layer that makes t nearly standard normal, and the points on the way."""
    progress.doing("Following the shared parameters' tails")
    count, top = len(structure.shared), peak.at.heights[0]
    axes, sides = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
    conditional_sd = peak.precision.diagonal() ** -0.5
    steps = np.minimum(_RAY_STEP * conditional_sd, structure.stride)[axes]
    ends, leans = np.tile(peak.at.points, (2 * count, 1)), peak.leans[axes] * sides[:, None]
    distances, radii = np.zeros((2, 2 * count))
    going, found = np.arange(2 * count), [peak.at]
    profiles = [[(0.0, top)] for _ in range(count)]
    for _ in range(_RAY_POINTS):
        onward = ends[going] + steps[going, None] * leans[going]
        new = conditionals(
            structure, _higher(structure, onward, ends[going]), Conditionals.joined(found)
        )
        radius = np.sqrt(2 * np.maximum(top - new.heights, 0))
        # A step that went over a wall tells little of where that is.
        is_near = radius < radii[going] + 3 * _RAY_STEP
        steps[going[~is_near]] /= 3
        moved, new, radius = going[is_near], new[is_near], radius[is_near]
        leans[moved] = (new.points - ends[moved]) / steps[moved, None]
        ends[moved], distances[moved] = new.points, distances[moved] + steps[moved]
        steps[moved] *= _RAY_STEP / np.maximum(radius - radii[moved], _RAY_STEP / _MOST_GROWTH)
        radii[moved] = radius
        found.append(new)
        for ray, height in zip(moved, new.heights, strict=True):
            profiles[axes[ray]].append((sides[ray] * distances[ray], height))
        if not len(going := np.flatnonzero(radii < np.sqrt(2 * limits.DEEPEST) - _RAY_STEP / 3)):
            break
    covariance = np.linalg.inv(peak.precision)
    sd = np.sqrt(covariance.diagonal())
    quantiles = [
        quantiles_of(np.array(sorted(one)), s)
        for one, s in zip(profiles, conditional_sd, strict=True)
    ]
    # Given the others, a value has less than its whole spread.
    places = peak.at.points[0, structure.shared, None] + (sd / conditional_sd)[:, None] * quantiles
    root = np.linalg.cholesky(covariance / np.outer(sd, sd))
    return through(places, root), Conditionals.joined(found)


def _from(structure: Structure, point: Array, moves: Array, leans: Array) -> Array:
    return _higher(structure, point + moves @ leans, np.tile(point, (len(moves), 1)))


def _higher(structure: Structure, guesses: Array, earlier: Array) -> Array:
    """Each guess, or the earlier x at its t where that has the higher density."""
    earlier = earlier.copy()
    earlier[:, structure.shared] = guesses[:, structure.shared]
    own, rival = (
        np.nan_to_num(structure.hessians.evaluate(one)[0], nan=-np.inf)
        for one in (guesses, earlier)
    )
    return np.where((own >= rival)[:, None], guesses, earlier)
