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
_NEAR_RIDGE, _MOST_NUDGES = 0.3, 5.0  # SDs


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
    profiles, found = profiles_of(structure, peak, np.arange(len(structure.shared)))
    covariance = np.linalg.inv(peak.precision)
    sd = np.sqrt(covariance.diagonal())
    quantiles = np.array([quantiles_of(*one) for one in zip(profiles, sd, strict=True)])
    places = peak.at.points[0, structure.shared, None] + quantiles
    return through(places, np.linalg.cholesky(covariance / np.outer(sd, sd))), found


def profiles_of(
    structure: Structure,
    peak: Peak,
    chosen: Array,
    deepest: float = limits.DEEPEST,
    points: int = _RAY_POINTS,
) -> tuple[list[Array], Conditionals]:
    """For these values of t, rows of a distance from the peak and the log marginal there."""
    count, top = len(chosen), peak.at.heights[0]
    rays, sides = np.tile(np.arange(count), 2), np.repeat([1.0, -1.0], count)
    axes, sd = chosen[rays], np.sqrt(np.linalg.inv(peak.precision).diagonal())
    drifts, nudges = (one[axes] for one in _ridges(structure, peak))
    # With the others held, a value has less than its whole spread, so its ray is stretched.
    own_sd = np.where(drifts.any(axis=1), sd[axes], peak.precision.diagonal()[axes] ** -0.5)
    steps = np.minimum(_RAY_STEP * own_sd, structure.stride[axes])
    ends = np.tile(peak.at.points, (2 * count, 1))
    leans = (peak.leans[axes] + drifts) * sides[:, None]
    distances, radii = np.zeros((2, 2 * count))
    going, found = np.arange(2 * count), [peak.at]
    profiles = [[(0.0, top)] for _ in range(count)]
    for number in range(points):
        onward, known = ends[going] + steps[going, None] * leans[going], Conditionals.joined(found)
        new = conditionals(structure, _higher(structure, onward, ends[going]), known)
        if number:  # near the peak the ridge is straight
            new = _on_ridge(structure, new, nudges[going])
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
            stretch = sides[ray] * sd[axes[ray]] / own_sd[ray]
            profiles[rays[ray]].append((stretch * distances[ray], height))
        if not len(going := np.flatnonzero(radii < np.sqrt(2 * deepest) - _RAY_STEP / 3)):
            break
    return [np.array(sorted(one)) for one in profiles], Conditionals.joined(found)


def _ridges(structure: Structure, peak: Peak) -> tuple[Array, Array]:
    """For each value of t, how u drifts with it as the other shared values follow, and one SD of
    that drift. Both are zero but for a few wide values that the others follow closely.

    One scale can take over from another, as a series' shocks do from its noise. With the shocks
    held, the noise would seem to have no neck.
    """
    covariance = np.linalg.inv(peak.precision)
    variance = covariance.diagonal()
    explained = (1 - 1 / (variance * peak.precision.diagonal())) * (variance > limits.WIDE**2)
    followed = np.argsort(-explained, kind="stable")[: limits.MOST_RIDGES]
    followed = followed[explained[followed] > limits.LEAST_EXPLAINED]
    slopes = np.zeros(covariance.shape)
    slopes[followed] = (covariance / variance[:, None] - np.eye(len(variance)))[followed]
    drifts, lengths = slopes @ peak.leans, np.vecdot(slopes, slopes @ peak.precision) ** 0.5
    return drifts, drifts / (lengths[:, None] + 1e-300)


def _on_ridge(structure: Structure, found: Conditionals, nudges: Array) -> Conditionals:
    """Each point that has a nudge is moved along it, to the top of a parabola through three."""
    own = np.flatnonzero(nudges.any(axis=1) & np.isfinite(found.heights))
    if not len(own):
        return found

    def moved(chosen: Array, lengths: Array) -> Conditionals:
        here = found[chosen]
        guesses = here.points + lengths[:, None] * nudges[chosen]
        return conditionals(structure, _higher(structure, guesses, here.points), here)

    up, down = (moved(own, np.full(len(own), side)).heights for side in (1.0, -1.0))
    lengths = (up - down) / 2 / np.maximum(2 * found.heights[own] - up - down, _FLATTEST / 4)
    if not (is_off := np.abs(lengths) > _NEAR_RIDGE).any():
        return found
    own, rows = own[is_off], np.arange(len(found.heights))
    top = moved(own, np.clip(lengths[is_off], -_MOST_NUDGES, _MOST_NUDGES))
    rows[own] = np.where(top.heights > found.heights[own], len(rows) + np.arange(len(own)), own)
    return Conditionals.joined([found, top])[rows]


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
