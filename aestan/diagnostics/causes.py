"""Why a run failed, in the user's own names. Each function gives a warning, or nothing."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean
from aestan.diagnostics.funnels import Funnel, funnel
from aestan.diagnostics.geometry import Geometry
from aestan.diagnostics.places import Places
from aestan.diagnostics.ridges import Ridge, ridges, ties

MODES = "The posterior has separate modes"  # how that warning begins

_APART = 5.0  # SDs
_MOST_APART = 200  # values that are looked at
_SETTLED_ESS = 15  # of one chain
_ALIKE = 0.15  # of the way between two modes
_NO_PULL, _FARTHER, _OVERFLOWING = 0.05, 10.0, 300.0
_ROUNDED_AWAY = np.log(1e12)  # beside such a value, rounding makes peaks that hold a chain
_RIDGE, _NECK = 10.0, 5.0  # ratios of widths
_MOST_TOLD = 2


def separate_chains(places: Places, draws: Array) -> Iterator[str]:
    """If two of (chains, draws, θ) have each mixed in a place of its own, unlike on a ridge."""
    centres, spreads = np.median(draws, axis=1), draws.std(axis=1)
    gaps = {
        (one, other): np.nan_to_num(
            np.abs(centres[one] - centres[other]) / np.maximum(spreads[one], spreads[other])
        )
        for one, other in combinations(range(min(len(draws), 16)), 2)
    }
    for pair in sorted(gaps, key=lambda pair: -gaps[pair].max()):
        widest = gaps[pair].argmax()
        if all(ess_mean(draws[[at]][..., [widest]])[0] > _SETTLED_ESS for at in pair):
            yield from two_modes(places, centres[pair[0]], centres[pair[1]], gaps[pair])
            return


def two_modes(places: Places, one: Array, other: Array, gaps: Array) -> Iterator[str]:
    """From their centres, and how many SDs apart each value is."""
    apart = np.argsort(-gaps, kind="stable")[: min(_MOST_APART, (gaps > _APART).sum())]
    if not len(apart):
        return
    first, second = one[apart], other[apart]
    tolerance = _ALIKE * np.abs(first - second)
    is_mirrored = np.abs(first + second) < tolerance
    takes_place = np.abs(first[:, None] - second) < np.minimum.outer(tolerance, tolerance)
    is_swapped = takes_place.any(axis=0) & takes_place.any(axis=1)
    names = places.listed(apart)
    if is_mirrored.mean() > 0.9 and not is_swapped.all():
        kind = f", in which the signs of {names} are reversed. Give one such value <lower=0>."
    elif is_swapped.mean() > 0.5:
        kind = (
            f", in which values of {names} have traded places (label switching). Tell the "
            "components apart, as with an `ordered` vector."
        )
    else:
        kind = f", which differ in {names}. Constrain the model to one, or tighten those priors."
    yield MODES + kind


def runaways(geometry: Geometry, is_log: Array) -> Iterator[str]:
    """Values that nothing pulls back toward zero, if the density is as high much farther out.

    `is_log` marks suspects that are the logs of positive values.
    """
    points = geometry.points
    is_free = np.quantile(-points * geometry.gradients, 0.9, axis=0) < _NO_PULL
    is_free &= np.median(np.abs(points), axis=0) > 1
    # On a log scale they come to rest where the numbers overflow.
    is_lost = is_free & (np.abs(points).max(axis=0) > _OVERFLOWING)
    if (is_free & ~is_lost).any():
        starts = points[:: 1 + len(points) // 8]
        moved = starts * np.where(is_free & ~is_lost, _FARTHER, 1)
        falls = geometry.evaluate(starts)[0] - geometry.evaluate(moved)[0]
        is_lost |= is_free & ((falls < 1).mean() > 0.5)
    elif is_lost.any():
        is_lost &= np.ptp(points, axis=0) > 0
    is_lost |= is_log & (np.median(points, axis=0) > _ROUNDED_AWAY)
    if is_lost.any():
        yield (
            f"Nothing holds {geometry.places.listed(np.flatnonzero(is_lost))} back: the density "
            "does not fall however far out the draws go, so the posterior is improper or nearly "
            "so. Add a proper prior, and look for an unused parameter or separation in the data."
        )


def narrows(geometry: Geometry, is_suspect: Array, scales: Array) -> Iterator[str]:
    """Ridges among the suspects, and the funnels of these columns. Either can look like the other,
    so of those that have values in common only the narrowest is told."""
    places = geometry.places
    found = [
        (ridge.tightest.tightness, ridge.columns, _ridge(places, ridge))
        for ridge in ridges(ties(geometry, is_suspect & (geometry.tightness > _RIDGE)))
    ]
    for column in scales:
        if (neck := funnel(geometry, np.array([column]))) and neck.ratio > _NECK:
            found.append((neck.ratio, neck.columns, _neck(places, neck)))
    told: list[frozenset[int]] = []
    for _, columns, text in sorted(found, key=lambda one: -one[0]):
        if len(told) < _MOST_TOLD and not any(columns & earlier for earlier in told):
            told.append(columns)
            yield text


def _neck(places: Places, neck: Funnel) -> str:
    return (
        f"{neck.described(places)} Give {places.listed(neck.scale)} a prior that rules out "
        "implausible values, or reparameterise: `aestan explain` may say how."
    )


def _ridge(places: Places, ridge: Ridge) -> str:
    return (
        f"The posterior has a ridge along {places.listed(ridge.columns)}: the data identify only a "
        f"combination of them. {ridge.tightest.described(places)} Remove or constrain one of them, "
        "or give them informative priors."
    )
