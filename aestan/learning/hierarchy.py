"""Which parameters are shared and which are local, as far as their declarations tell."""

import numpy as np

from aestan.autoencoder.funnel import Hierarchy
from aestan.inputs.problem import Problem
from aestan.stan.constraints import free_size

_LARGEST_SHARED = 10
_MOST_SHARED = 24


def hierarchy(problem: Problem) -> Hierarchy:
    """Scalars, and short vectors with a lower bound, are shared and may be gauges.

    Other vectors are shared if they are far shorter than the longest. The rest is local.
    """
    declared = problem.program.declarations("parameters")
    sizes = problem.constants.integers([free_size(found.type) for found in declared]) or []
    ends = np.cumsum(sizes, dtype=int)
    shared: list[int] = []
    scales: list[int] = []
    groups = []
    for at in np.argsort(sizes, kind="stable"):
        size, end, kind = sizes[at], int(ends[at]), declared[at].type
        is_scale = size == 1 or (size <= _LARGEST_SHARED and "lower" in kind.bounds)
        is_short = size <= min(_LARGEST_SHARED, max(sizes) / 20)
        if (is_scale or is_short) and len(shared) + size <= _MOST_SHARED:
            shared += range(end - size, end)
            scales += range(end - size, end) if is_scale else []
        elif size:
            groups.append(slice(end - size, end))
    return Hierarchy(np.array(shared, dtype=int), np.array(scales, dtype=int), groups)
