"""Modes that R-hat, one parameter at a time and over the final draws alone, cannot see."""

from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence, plain_rhat
from aestan.diagnostics.weights import heavy_tailed

MISSED_MODE = (
    "Earlier chains found another mode, as high as this one, that these draws never visit. "
    "Use more --chains, or constrain the model to one mode."
)
HIDDEN_MODES = (
    "The chains disagree about a combination of parameters, though not about any one. "
    "Look for several modes, and constrain the model to one."
)
LOWER_MODE = (
    "Some earlier chains came to rest in another, lower mode, which these draws leave out. Where "
    "there are several modes, the highest may be one that no chain found: compare with a run of "
    "more --chains from wider --inits."
)
FAILURES = MISSED_MODE, HIDDEN_MODES

_FEWEST_DRAWS = 100
_HIDDEN_RHAT = 1.1
_SHORTEST_STAY, _MOST_STAYS = 10, 100
_RANKED, _BRIEF = 500, 0.015  # a visit as brief as this share does not widen the draws' range
_UNUSUAL, _MARGIN = 0.2, 0.05  # of that range, and of the whole one
_TYPICAL, _MOST_SUSPECTS, _STEPS = 100, 10, 9
_SLIGHT = 7.0  # in log density: a thousandth
VALLEY, _DIP = 2.0, 0.2  # in log density; the second is for a stay that is far from all draws


def chains_disagree(draws: Array) -> bool:
    """By R-hat along the directions in which the chains' means differ.

    The first half of (chains, draws, values) gives the directions and the second half judges them,
    so chance alone cannot make them look bad.
    """
    half = draws.shape[1] // 2
    if len(draws) < 2 or 2 * half < _FEWEST_DRAWS:
        return False
    with np.errstate(all="ignore"):
        first, second = draws[:, :half], draws[:, half:]
        means = first.mean(axis=1)
        directions = (means - means.mean(axis=0)) / first.var(axis=1).mean(axis=0)
        varies = np.ptp(first, axis=(0, 1)) > 1e-13 * np.abs(means[0])
        directions = np.where(varies & np.isfinite(directions), directions, 0)
        worst = np.where(varies, np.nan_to_num(plain_rhat(first), posinf=0), 0).argmax()
        views = np.concatenate(
            [(second - means[0]) @ directions.T, second[..., worst, None]], axis=2
        )
    return bool((convergence(views).rhat > _HIDDEN_RHAT).any())


def stays(draws: Array) -> Array:
    """Where chains have been, as (stays, 2, values): each stretch's median, and a draw of it."""
    chains, count, size = draws.shape
    length = min(count, max(_SHORTEST_STAY, chains * count // _MOST_STAYS))
    stretches = draws[:, count % length :].reshape(-1, length, size)
    median = np.median(stretches[:, :: max(1, length // 9)], axis=1)
    return np.stack([median, stretches[:, length // 2]], axis=1)


def cut_off(earlier: Array, draws: Array, density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The stays that are beyond nearly all draws and across a valley, and which are as high.

    A chain that was still on its way in is seldom one: from there the density only rises.
    """
    medians, typical = earlier[:, 0], spots(draws, _TYPICAL)
    unusual = (
        _excess(medians, *np.quantile(spots(draws, _RANKED), (_BRIEF, 1 - _BRIEF), 0)) > _UNUSUAL
    )
    if len(columns := np.flatnonzero(unusual.any(axis=0))):
        unusual[:, columns] &= ~heavy_tailed(draws[..., columns])
    excess = np.where(unusual, _excess(medians, draws.min((0, 1)), draws.max((0, 1))), -1)
    centre = np.median(typical, axis=0)
    for row in np.flatnonzero(unusual.any(axis=1) & (excess.max(axis=1) <= _MARGIN)):
        at = np.flatnonzero(unusual[row])  # the draws came by, as they do in any long tail
        excess[row, at] = _is_cut_off(draws[..., at], centre[at], medians[row, at])
    farthest = excess.max(axis=1)
    suspects = np.argsort(-farthest, kind="stable")[: (farthest > _MARGIN).sum()]
    if not len(suspects):
        return suspects, np.zeros(0, bool)
    found = density(np.concatenate([typical, earlier[suspects, 1]]))
    is_high = found[_TYPICAL:] >= np.nanmin(found[:_TYPICAL])
    tested = np.where(is_high, is_high.cumsum(), (~is_high).cumsum()) <= _MOST_SUSPECTS
    suspects, is_high = suspects[tested], is_high[tested]
    offsets, depth = medians[suspects] - centre, np.where(farthest[suspects] > 1, _DIP, VALLEY)
    # Noise in many other values can fill a valley, so the way is tried without them too.
    offsets = np.concatenate([offsets, offsets * (excess[suspects] > _MARGIN)])
    ways = centre + np.linspace(0, 1, _STEPS)[:, None, None] * offsets
    heights = density(np.concatenate(ways)).reshape(_STEPS, 2, -1)
    lowest = np.nan_to_num(heights, nan=-np.inf).min(axis=0)
    has_valley = (lowest < heights[[0, -1]].min(axis=0) - depth).any(axis=0)
    # Among many values any stay looks high. One that gains much if only its unusual values are
    # put back is a slight variant of the draws' own mode, as an outlier under heavy tails makes.
    is_odd, drawn = unusual[suspects], earlier[suspects, 1]
    kept, put_back = (density(np.where(is_odd, at, drawn)) for at in (medians[suspects], centre))
    counts = has_valley & ~(is_high & (put_back > kept + _SLIGHT))
    return suspects[counts], is_high[counts]


def _is_cut_off(draws: Array, centre: Array, place: Array) -> Array:
    """For each column, whether far more draws are near the place than on the way there."""
    shares = (draws - centre) / (place - centre)
    near, on_the_way = ((np.abs(shares - at) < 0.1).sum(axis=(0, 1)) for at in (1, 0.65))
    return near > 2 * on_the_way


def _excess(points: Array, low: Array, high: Array) -> Array:
    """How far outside a range, in its widths."""
    return np.maximum(low - points, points - high) / (high - low + 1e-10 * np.abs(high) + 1e-300)


def spots(draws: Array, count: int) -> Array:
    """Some of (chains, draws, values), spread evenly."""
    places = np.linspace(0, draws.shape[0] * draws.shape[1] - 1, count).astype(int)
    return draws[np.divmod(places, draws.shape[1])]
