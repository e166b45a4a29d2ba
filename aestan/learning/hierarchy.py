"""Which parameters are shared and which are local, as far as their declarations tell."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from aestan.common.arrays import Array
from aestan.sampling.target import Target
from aestan.stan.constraints import free_size

_LARGEST_SHARED = 10
_MOST_SHARED = 24
_FREE = ("real", "vector", "row_vector", "matrix", "sum_to_zero_vector")


@dataclass(frozen=True)
class Hierarchy:
    """Indices into u. A gauge is a shared parameter that the scales of local ones follow."""

    shared: Array
    possible_gauges: Array  # among the shared
    groups: list[slice]  # of local parameters that are likely to behave alike
    bounded: Array  # those of the possible gauges that are declared with a bound, as scales are
    positive: list[slice]  # those of the groups that are


@dataclass(frozen=True)
class Variable:
    span: slice  # in u
    is_constrained: bool
    is_interval: bool
    name: str = ""

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def indices(self) -> Array:
        return np.arange(self.span.start, self.span.stop)


def variables(target: Target) -> list[Variable]:
    """The parameters that are not empty, or none if their sizes cannot be told."""
    declared, sizes = target.problem.program.declarations("parameters"), _sizes(target)
    return [
        Variable(
            slice(end - size, end),
            found.type.base not in _FREE or bool(found.type.bounds.keys() & {"lower", "upper"}),
            found.type.bounds.keys() >= {"lower", "upper"},
            found.name,
        )
        for found, size, end in zip(declared, sizes, accumulate(sizes), strict=False)
        if size
    ]


def _sizes(target: Target) -> list[int]:
    declared = target.problem.program.declarations("parameters")
    sizes = target.problem.constants.integers([free_size(found.type) for found in declared]) or []
    if sizes and target.regression:
        at = [found.name for found in declared].index(target.regression.coefficients)
        sizes[at] -= target.parameters - target.dimension
    return sizes


def hierarchy(target: Target) -> Hierarchy:
    """Scalars, and short vectors with a lower bound, are shared and may be gauges.

    Other vectors are shared if they are far shorter than the longest. The rest is local.
    """
    declared, sizes = target.problem.program.declarations("parameters"), _sizes(target)
    ends = np.cumsum(sizes, dtype=int)
    shared: list[int] = []
    scales: list[int] = []
    bounded: list[int] = []
    groups, positive = [], []
    for at in np.argsort(sizes, kind="stable"):
        size, end, kind = sizes[at], int(ends[at]), declared[at].type
        is_bounded = "lower" in kind.bounds or kind.base == "positive_ordered"
        is_scale = size == 1 or (size <= _LARGEST_SHARED and is_bounded)
        is_short = size <= min(_LARGEST_SHARED, max(sizes) / 20)
        if (is_scale or is_short) and len(shared) + size <= _MOST_SHARED:
            shared += range(end - size, end)
            scales += range(end - size, end) if is_scale else []
            bounded += range(end - size, end) if is_scale and is_bounded else []
        elif size:
            groups.append(slice(end - size, end))
            positive += groups[-1:] * is_bounded
    return Hierarchy(
        np.array(shared, int), np.array(scales, int), groups, np.array(bounded, int), positive
    )
