"""Modes that R-hat, one parameter at a time and over the final draws alone, cannot see."""

from collections.abc import Iterable

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence, ess_mean, plain_rhat
from aestan.diagnostics.densities import Density

MISSED_MODE = (
    "Earlier chains found another mode, which these draws leave out though it may hold much of "
    "the mass. Use more --chains, or constrain the model to one mode."
)
MISSED_REGION = (
    "The density has a separate region with mass, which these draws visit far too seldom or never. "
    "Fit again with many more --draws, or constrain the model to one region."
)
HIDDEN_MODES = (
    "The chains disagree about a combination of parameters, though not about any one. "
    "Look for several modes, and constrain the model to one."
)
LOWER_MODE = (
    "Some earlier chains came to rest in another mode, which has next to no mass. Where there are "
    "several modes, the main one may be one that no chain found: compare with a run of more "
    "--chains from wider --inits."
)
FAILURES = MISSED_MODE, MISSED_REGION, HIDDEN_MODES
_OPENING = 32  # letters by which a message is known, since stored fits have earlier wordings

_FEWEST_DRAWS = 100
_HIDDEN_RHAT = 1.1
_SHORTEST_STAY, _MOST_STAYS = 10, 100
_TYPICAL, _STEPS = 100, 17
_MIXED_ESS = 20  # of one chain: a hundred draws of one that only creeps can seem to have ten
VALLEY = 2.0  # in log density


def among(texts: Iterable[str], kinds: Iterable[str] = FAILURES) -> list[str]:
    """Those of the texts that are messages of these kinds."""
    openings = tuple(kind[:_OPENING] for kind in kinds)
    return [text for text in texts if text.startswith(openings)]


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


def is_separate(draws: Array, visit: Array, density: Density) -> bool:
    """Whether one chain's `visit`, as (draws, values), is to a peak across a valley from the draws.

    A funnel's neck can look so too. But it is higher than the draws, and a chain only creeps there.
    """
    typical, place = spots(draws, _TYPICAL), np.median(visit, axis=0)
    is_high = np.median(density(visit)) > np.nanmax(density(typical))
    if is_high and not (ess_mean(visit[None]) > _MIXED_ESS).all():
        return False
    heights = np.nan_to_num(
        density(np.linspace(np.median(typical, axis=0), place, _STEPS)), nan=-np.inf
    )
    return bool(heights.min() < heights[[0, -1]].min() - VALLEY)


def spots(draws: Array, count: int) -> Array:
    """Some of (chains, draws, values), spread evenly."""
    places = np.linspace(0, draws.shape[0] * draws.shape[1] - 1, count).astype(int)
    return draws[np.divmod(places, draws.shape[1])]
