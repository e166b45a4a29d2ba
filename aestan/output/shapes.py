"""The shape of every variable that a program outputs. rstan needs even those without draws."""

from contextlib import suppress
from pathlib import Path

from aestan.common.errors import InputError
from aestan.engines.constants import Constants
from aestan.output.fitted_data import fitted_data
from aestan.output.stan_csv import Shapes
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.source import Source
from aestan.storage.record import Record


def output_shapes(record: Record, fit_file: Path | None) -> Shapes:
    """In the order of their declarations. Tuples, and shapes that cannot be told, are left out."""
    program = Program(Source(record.source))
    declared = [found for found in program.declarations(*OUTPUT_BLOCKS) if not found.type.members]
    shapes = {name: list(values.shape[2:]) for name, values in record.variables.items()}
    if absent := [found for found in declared if found.name not in shapes]:
        with suppress(InputError):  # the data are gone
            sizes = Constants(program, fitted_data(record, fit_file, None), record.settings.seed)
            for found in absent:
                if (shape := sizes.integers(found.type.shape)) is not None:
                    shapes[found.name] = shape + [2] * found.type.is_complex
    return {found.name: shapes[found.name] for found in declared if found.name in shapes}
