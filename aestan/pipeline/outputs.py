"""The variables that a fit keeps, from its unconstrained draws."""

from functools import partial

import numpy as np

from aestan.common import limits
from aestan.common.arrays import Array
from aestan.diagnostics.modes import spots
from aestan.engines.base import Model
from aestan.inputs.problem import Problem
from aestan.output.layout import value_counts
from aestan.pipeline import switching
from aestan.stan.columns import as_variables
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.record import Layout

_ROWS_IF_UNKNOWN = 500
_REVIEWED = 4  # draws


def check_room(problem: Problem, layout: Layout, draws: int) -> None:
    """Refuse `draws` over all chains, if what is kept of them would not fit in memory."""
    counts = {name: count or 0 for name, count in value_counts(problem).items()}
    kept = sum(count for name, count in counts.items() if name not in layout.dropped)
    limits.check_fit_size(
        problem.program.source.name, problem.parameters, sum(counts.values()), kept, draws
    )


def outputs(
    problem: Problem, layout: Layout, theta: Array, earlier: int, first_stream: int = 0
) -> dict[str, Array]:
    """`earlier` counts each chain's draws before these. `first_stream` picks the random numbers."""
    chains, draws, dimension = theta.shape
    points = theta.reshape(chains * draws, dimension)
    kept = partial(_kept, problem, layout, points, first_stream + chains * earlier)
    try:
        names, table = kept(switching.for_outputs(problem, spots(theta, _REVIEWED), len(points)))
    except switching.SHORTCOMINGS as error:
        if not (compiled := switching.outputs_on_cmdstan(problem, switching.reason_for(error))):
            raise
        names, table = kept(compiled)
    variables = as_variables(names, table.reshape(chains, draws, len(names)))
    for found in problem.program.declarations(*OUTPUT_BLOCKS):
        values = variables.get(found.name, np.array(np.nan))
        if found.type.base == "int" and np.isfinite(values).all():
            variables[found.name] = values.astype(np.int64)
    return variables


def _kept(
    problem: Problem, layout: Layout, points: Array, earlier: int, model: Model
) -> tuple[list[str], Array]:
    """A batch of draws at a time. Batches set the random streams, so `layout` has no say."""
    counts = value_counts(problem).values()
    rows = limits.batch_rows(sum(filter(None, counts)))
    if None in counts:
        rows = min(rows, _ROWS_IF_UNKNOWN)
    names, values = model.outputs(points[:rows], earlier)
    variable_of = (name.partition(".")[0].partition(":")[0] for name in names)
    columns = np.flatnonzero([variable not in layout.dropped for variable in variable_of])
    if values.shape == (len(points), len(columns)):
        return names, values
    table = np.empty((len(points), len(columns)))
    for start in range(0, len(points), rows):
        if start:
            values = model.outputs(points[start : start + rows], earlier + start)[1]
        table[start : start + rows] = values[:, columns]
        del values  # before the next batch is made
    return [names[at] for at in columns], table
