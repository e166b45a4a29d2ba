"""What the density shows along one parameter at a time, beyond where the draws went."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Density
from aestan.diagnostics.modes import VALLEY, spots

UNSEEN_PEAK = (
    "Along one parameter the density has a second peak, nearly as high, that no draw reached. "
    "Start some chains there with wider --inits, or constrain the model to one mode."
)
NEGLECTED_TAIL = (
    "The density of {} has a far tail that the draws reached too seldom, so the SD and the outer "
    "quantiles are too small. Add draws with `aestan resume --draws`."
)

_TYPICAL, _CONFIRMING = 100, 7
_STRIDE, _STRIDES, _FAR = 1.5, 16, 3.5  # in SDs, but for the count
_NEARLY_AS_HIGH, _BOTTOMLESS = 4.0, 60.0  # in log density
_MISSING_VARIANCE = 0.25  # of the draws' own, so that their SD is a tenth too small


@dataclass(frozen=True)
class Lines:
    """Walks out from one draw. The arrays are (strides, up and down, columns)."""

    columns: Array
    places: Array
    heights: Array  # log densities, from that of the draw


def walk_out(draws: Array, columns: Array, density: Density) -> Lines:
    """From a high one of (chains, draws, values), along each of these columns."""
    typical = spots(draws, _TYPICAL)
    start = typical[np.nan_to_num(density(typical), nan=-np.inf).argmax()]
    return _walk(start, columns, typical[:, columns].std(axis=0), density)


def has_unseen_peak(draws: Array, lines: Lines) -> bool:
    """Whether the density rises again, beyond all draws."""
    own, heights = draws[..., lines.columns], lines.heights
    is_beyond = (lines.places > own.max(axis=(0, 1))) | (lines.places < own.min(axis=(0, 1)))
    follows_a_valley = np.minimum.accumulate(heights) < np.minimum(heights, 0) - VALLEY
    return bool((is_beyond & follows_a_valley & (heights > -_NEARLY_AS_HIGH)).any())


def neglected_tails(draws: Array, lines: Lines, density: Density) -> Array:
    """The columns whose far tails hold much more variance than the draws show there.

    One line gives a conditional tail, so a suspect must show it from most of several draws.
    """
    suspects = lines.columns[_missing_variance(draws, lines) > _MISSING_VARIANCE]
    if not len(suspects):
        return suspects
    sd = draws[..., suspects].std(axis=(0, 1))
    others = (_walk(start, suspects, sd, density) for start in spots(draws, _CONFIRMING))
    missing = np.median([_missing_variance(draws, one) for one in others], axis=0)
    return suspects[missing > _MISSING_VARIANCE]


def _walk(start: Array, columns: Array, sd: Array, density: Density) -> Lines:
    strides = _STRIDE * np.outer([1, -1], sd)
    places = start[columns] + np.arange(1, _STRIDES + 1)[:, None, None] * strides
    heights, [top] = np.full(places.shape, -np.inf), density(start[None])
    goes_on = np.ones(strides.shape, bool)
    for at, found in zip(places, heights, strict=True):
        if not len(along := columns[np.nonzero(goes_on)[1]]):
            break
        points = np.tile(start, (len(along), 1))
        points[np.arange(len(along)), along] = at[goes_on]
        found[goes_on] = np.nan_to_num(density(points) - top, nan=-np.inf)
        goes_on = found > -_BOTTOMLESS  # far down a slope a model can be very slow, as an ODE is
    return Lines(columns, places, heights)


def _missing_variance(draws: Array, lines: Lines) -> Array:
    own = draws[..., lines.columns]
    with np.errstate(all="ignore"):
        mean, sd = own.mean(axis=(0, 1)), own.std(axis=(0, 1))
        on_line, drawn = (((values - mean) / sd) ** 2 for values in (lines.places, own))
        weights = np.exp(lines.heights)
        shares = weights / (1 + weights.sum(axis=(0, 1)))
        expected = (shares * on_line).sum(axis=(0, 1), where=on_line > _FAR**2)
        return np.asarray(expected - (drawn * (drawn > _FAR**2)).mean(axis=(0, 1)))
