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
FAILURES = MISSED_MODE, HIDDEN_MODES

_FEWEST_DRAWS = 100
_HIDDEN_RHAT = 1.1
_SHORTEST_STAY, _MOST_STAYS = 10, 100
_MARGIN = 0.05  # of the draws' range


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


def outside(medians: Array, draws: Array) -> Array:
    """Which stays lie beyond the range of (chains, draws, values), heavy tails aside."""
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
    margin = _MARGIN * (high - low) + 1e-12 * np.abs(high)
    beyond = (medians < low - margin) | (medians > high + margin)
    columns = np.flatnonzero(beyond.any(axis=0))
    if len(columns):
        columns = columns[~heavy_tailed(draws[..., columns])]
    return beyond[:, columns].any(axis=1)


def as_high(points: Array, typical: Array, density: Callable[[Array], Array]) -> bool:
    """Whether any of the points has as high a density as the lowest of some typical ones."""
    if not len(points):
        return False
    found = density(np.concatenate([points, typical]))
    return bool((found[: len(points)] >= np.nanmin(found[len(points) :])).any())
