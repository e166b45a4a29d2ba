"""The variables that a fit keeps, from its unconstrained draws."""

import numpy as np

from aestan.common.arrays import Array
from aestan.inputs.problem import Problem
from aestan.stan.columns import as_variables
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.record import Layout


def outputs(problem: Problem, layout: Layout, theta: Array, earlier: int) -> dict[str, Array]:
    chains, draws, dimension = theta.shape
    names, values = problem.model.outputs(
        theta.reshape(chains * draws, dimension), chains * earlier
    )
    variables = as_variables(names, values.reshape(chains, draws, len(names)))
    for found in problem.program.declarations(*OUTPUT_BLOCKS):
        values = variables.get(found.name, np.array(np.nan))
        if found.type.base == "int" and np.isfinite(values).all():
            variables[found.name] = values.astype(np.int64)
    if not layout.dropped:
        return variables
    # Copies, since a view would keep the whole table in memory.
    return {k: v.copy() for k, v in variables.items() if k.split(".")[0] not in layout.dropped}
