"""Whether random outputs have CmdStan's distributions."""

import numpy as np
from scipy.stats import betabinom

from aestan.common.arrays import Array

LEVELS = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98])
_FALSE_ALARM = 1e-6  # for all columns of a program together
_ROUNDING = 1e-8


def quantiles(draws: Array) -> Array:
    """(levels, columns). A failed draw counts as the lowest, so the share of those is held too."""
    return np.quantile(_ordered(draws), LEVELS, axis=0, method="inverted_cdf")


def departing(draws: Array, theirs: Array, their_count: int) -> Array:
    """The columns that do not have these quantiles, which came from so many draws.

    The number of our draws below one of their order statistics is beta-binomial. Ties count in our
    favour, so a column that is not random must only agree to rounding.
    """
    slack, draws, count = _ROUNDING * (1 + np.abs(theirs)), _ordered(draws), len(draws)
    below = np.array([(draws < row).sum(axis=0) for row in theirs - slack])
    up_to = np.array([(draws <= row).sum(axis=0) for row in theirs + slack])
    ranks = np.ceil(LEVELS * their_count)[:, None]
    chances = betabinom.pmf(np.arange(count + 1), count, ranks, their_count + 1 - ranks)
    at_most, at_least = chances.cumsum(axis=1), chances[:, ::-1].cumsum(axis=1)[:, ::-1]
    rarity = np.minimum(
        np.take_along_axis(at_least, below, axis=1), np.take_along_axis(at_most, up_to, axis=1)
    )
    return np.flatnonzero((rarity < _FALSE_ALARM / (2 * theirs.size)).any(axis=0))


def _ordered(draws: Array) -> Array:
    return np.nan_to_num(draws, nan=-2e300, neginf=-1e300, posinf=1e300)
