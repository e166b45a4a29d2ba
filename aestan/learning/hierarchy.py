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
    has_lower_bound: bool
    name: str

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def indices(self) -> Array:
        return np.arange(self.span.start, self.span.stop)


def variables(target: Target) -> list[Variable]:
    """The parameters that are not empty, or none if their sizes cannot be told."""
    declared = target.problem.program.declarations("parameters")
    sizes = target.problem.constants.integers([free_size(found.type) for found in declared]) or []
    if sizes and target.regression:
        at = [found.name for found in declared].index(target.regression.coefficients)
        sizes[at] -= target.parameters - target.dimension
    return [
        Variable(
            slice(end - size, end),
            found.type.base not in _FREE or bool(found.type.bounds.keys() & {"lower", "upper"}),
            found.type.bounds.keys() >= {"lower", "upper"},
            "lower" in found.type.bounds or found.type.base == "positive_ordered",
            found.name,
        )
        for found, size, end in zip(declared, sizes, accumulate(sizes), strict=False)
        if size
    ]


def hierarchy(target: Target) -> Hierarchy:
    """Scalars, and short vectors with a lower bound, are shared and may be gauges.

    Other vectors are shared if they are far shorter than the longest. The rest is local.
    """
    by_size = sorted(variables(target), key=lambda one: one.size)
    shared, local = list[Variable](), list[Variable]()
    for one in by_size:
        is_short = one.size <= min(_LARGEST_SHARED, by_size[-1].size / 20)
        has_room = sum(other.size for other in shared) + one.size <= _MOST_SHARED
        (shared if (_may_be_scale(one) or is_short) and has_room else local).append(one)
    scales = [one for one in shared if _may_be_scale(one)]
    return Hierarchy(
        shared=indices_of(shared),
        possible_gauges=indices_of(scales),
        groups=[one.span for one in local],
        bounded=indices_of([one for one in scales if one.has_lower_bound]),
        positive=[one.span for one in local if one.has_lower_bound],
    )


def indices_of(chosen: list[Variable]) -> Array:
    return np.concatenate([np.zeros(0, int), *(one.indices for one in chosen)])


def _may_be_scale(one: Variable) -> bool:
    return one.size == 1 or (one.size <= _LARGEST_SHARED and one.has_lower_bound)
