"""From a few early points to the structure, the peak and the profiles."""

from dataclasses import dataclass, replace

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.laplace import Conditionals, conditionals
from aestan.learning.general.profiles import Peak, ascended, find_peak, profiled
from aestan.learning.general.shear import shear
from aestan.learning.general.structure import Structure, find_structure
from aestan.learning.hierarchy import Variable
from aestan.learning.probing import behind
from aestan.sampling.target import Target


@dataclass(frozen=True)
class Located:
    """All but `outer` is of the posterior behind those layers."""

    outer: Stack
    structure: Structure
    peak: Peak
    marginal: Marginal
    conditionals: Conditionals


def located(
    target: Target,
    outer: Stack,
    own: list[Variable],
    starts: Array,
    spread: Array,
    rng: np.random.Generator,
    most_links: float = np.inf,
) -> Located | None:
    """`starts` are in u, and `spread` is behind `outer`. That gains a shear if effects collapse."""
    found = _behind(target, outer, own, outer.encode(starts), spread, rng, most_links)
    if found and (sheared := shear(found.structure, found.peak.at, found.conditionals)):
        starts = sheared.encode(found.peak.at.points)
        return _behind(target, sheared + outer, own, starts, spread, rng, most_links) or found
    return found


def _behind(
    target: Target,
    outer: Stack,
    own: list[Variable],
    starts: Array,
    spread: Array,
    rng: np.random.Generator,
    most_links: float,
) -> Located | None:
    """Probed anew beside the peak, since far from it a link can vanish or a scale lie idle."""
    evaluate = behind(target.probe, outer)
    point = starts[np.nan_to_num(evaluate(starts)[0], nan=-np.inf).argmax()]
    structure, result = find_structure(evaluate, point, spread, own, np.zeros(0, int)), None
    if structure and len(structure.hessians.ordering.all_links[0]) > most_links:
        return None
    for _ in range(limits.PEAKS):
        if not (structure and (climbed := _climbed(structure, starts))):
            break
        structure, peak = climbed
        starts, spread = peak.at.points, structure.hessians.units.copy()
        spread[structure.hessians.places] = np.exp(peak.at.log_scales[0])
        beside = starts[0] + spread * rng.standard_normal(len(spread))
        if not result and (
            again := find_structure(evaluate, beside, spread, own, structure.shared)
        ):
            if not np.array_equal(again.shared, structure.shared):
                structure, peak = _climbed(again, starts) or climbed
            elif again.hessians.links > structure.hessians.links:
                again = replace(again, is_smoothed=structure.is_smoothed)
                if np.isfinite((at := conditionals(again, starts)).heights[0]):
                    structure, peak = again, replace(peak, at=at)
        marginal, found = profiled(structure, peak)
        result = Located(outer, structure, peak, marginal, found)
        if found.heights.max() < peak.at.heights[0] + limits.VALLEY:
            break
        starts = found.highest.points
    return result


def _climbed(structure: Structure, starts: Array) -> tuple[Structure, Peak] | None:
    """Modes are smoother in t, so x is centred on average only where they mislead about t."""
    by_modes, smoothed = (replace(structure, is_smoothed=own) for own in (False, True))
    is_large = len(structure.hessians.values) >= limits.FEWEST_SMOOTHED
    starts = ascended(smoothed, starts) if is_large else starts
    peak = find_peak(by_modes, starts, limits.NEAR_SEARCHES if is_large else limits.SEARCHES)
    is_doubted = is_large and _is_far(structure, peak, starts)
    other = find_peak(smoothed, starts) if is_doubted else None
    if other and _is_far(structure, peak, other.at.points):
        return smoothed, other
    return (by_modes, peak) if peak else None


def _is_far(structure: Structure, peak: Peak | None, point: Array) -> bool:
    if not peak:
        return True
    gaps = (point - peak.at.points)[0, structure.shared]
    return bool((gaps**2 / np.linalg.inv(peak.precision).diagonal()).max() > limits.MISLED**2)
