"""Draws of θ with their gradients, which show how narrow the posterior is at each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluation
from aestan.diagnostics.places import Places

_SD_PER_MEDIAN = 1.4826  # of a normal's absolute deviations


@dataclass(frozen=True)
class Geometry:
    """Rows are draws. Medians stand for moments, so that a few draws in a neck decide nothing."""

    places: Places
    evaluate: Callable[[Array], Evaluation]
    points: Array
    deviations: Array  # from the draw's own chain: separate modes are no ridge
    gradients: Array

    @cached_property
    def spread(self) -> Array:
        """Each value's SD."""
        return _SD_PER_MEDIAN * np.median(np.abs(self.deviations), axis=0)

    @cached_property
    def stiffness(self) -> Array:
        """One over its SD when all others are fixed: a gradient's variance is the curvature."""
        return _SD_PER_MEDIAN * np.median(np.abs(self.gradients), axis=0)

    @property
    def tightness(self) -> Array:
        """The ratio of those SDs: about how many steps it takes to cross that value's range."""
        return self.spread * self.stiffness


def geometry(
    places: Places, draws: Iterable[Array], evaluate: Callable[[Array], Evaluation]
) -> Geometry:
    """From each chain's (draws, θ), without those at which Stan gives no gradient."""
    chains = list(draws)
    points = np.concatenate(chains)
    deviations = np.concatenate([chain - np.median(chain, axis=0) for chain in chains])
    gradients = evaluate(points)[1]
    kept = np.isfinite(gradients).all(axis=1)
    return Geometry(places, evaluate, points[kept], deviations[kept], gradients[kept])


def evenly(count: int, most: int) -> Array:
    """Up to `most` of the indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
