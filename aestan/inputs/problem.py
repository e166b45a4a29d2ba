"""The user's program and data: read, checked against each other, and loaded into an engine."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common import limits
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.engines.base import Engine, Model
from aestan.engines.choice import choose_engine
from aestan.engines.constants import Constants
from aestan.engines.embedded import check_syntax
from aestan.engines.payload import Payload
from aestan.inputs.conform import conform, conform_data
from aestan.inputs.data import DataSource, read_values
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.source import read_source
from aestan.stan.syntax import Declaration

Inits = float | DataSource | Sequence[DataSource]

_RADIUS = 2.0


@dataclass(frozen=True)
class Problem:
    program: Program
    data: dict[str, Any]
    payload: Payload
    constants: Constants
    engine: Engine
    model: Model
    seed: int
    parameters: int  # declared values, which is at least the unconstrained dimension
    columns: int


def read_program(model: str | os.PathLike[str]) -> Program:
    if not isinstance(model, str | os.PathLike) or "\n" in os.fspath(model):
        raise InputError("The model must be the path of a Stan file. Save the program in one.")
    source = read_source(Path(model))
    check_syntax(source)
    program = Program(source)
    if not program.declarations(*OUTPUT_BLOCKS):
        raise InputError(
            f"{source.name} has no parameters and no generated quantities, so there is nothing "
            "to draw. Check the path."
        )
    return program


def load_problem(
    program: Program, data: DataSource, settings: Settings, notes: list[str]
) -> Problem:
    given = read_values(data)
    origin = given.origin
    values: dict[str, Any] = {}
    constants = Constants(program, values, settings.seed)
    conform_data(program, given, values, constants.integers)
    del given  # as Python lists, large data takes four times the memory

    parameters = _count(program.declarations("parameters"), constants)
    columns = _count(program.declarations(*OUTPUT_BLOCKS), constants)
    limits.check_fit_size(
        program.source.name, parameters, columns, settings.chains * settings.draws
    )

    engine = choose_engine("embedded" if settings.method == "ae-hmc" else settings.engine, notes)
    payload = Payload(origin).plus(values)
    model = engine.load(program, payload, settings.seed)
    return Problem(
        program, values, payload, constants, engine, model, settings.seed, parameters, columns
    )


def with_cases(problem: Problem, count: str, cases: Array) -> Problem:
    """Only these cases of all data that is declared with the size `count`."""
    data = problem.data | {count: np.array(len(cases))}
    for found in problem.program.declarations("data"):
        for axis, size in enumerate(found.type.shape):
            if size == count and isinstance(data.get(found.name), np.ndarray):
                data[found.name] = data[found.name].take(cases, axis)
    payload = Payload(problem.payload.origin).plus(data)
    model = problem.engine.load(problem.program, payload, problem.seed)
    return replace(problem, data=data, payload=payload, model=model)


def initial_points(problem: Problem, inits: Inits, chains: int, notes: list[str]) -> Array:
    """As in Stan: a radius, one set of values for all chains, or one for each."""
    radius = _RADIUS
    sources: Sequence[Any] = [inits]
    if isinstance(inits, numbers.Real):
        radius, sources = float(inits), [None]
        if not 0 <= radius < math.inf:
            raise InputError(f"--inits is {inits}. Give a radius of 0 or more, or a file.")
    elif isinstance(inits, list | tuple):
        sources = inits
        if len(sources) not in (1, chains):
            raise InputError(
                f"--inits was given {len(sources)} times for {chains} chains. "
                "Give it once, or once per chain."
            )
    given = [_initial_values(problem, source, notes) for source in sources]
    try:
        return np.array(
            [problem.model.start(c, radius, given[c % len(given)]) for c in range(chains)]
        )
    except InputError as error:
        arrays = {name: v for name, v in problem.data.items() if isinstance(v, np.ndarray)}
        odd = [name for name, values in arrays.items() if not np.isfinite(values).all()]
        hint = f" {problem.payload.origin} has NaN or infinity in {', '.join(odd)}: is that meant?"
        raise InputError(f"{error}{hint * bool(odd)}") from None


def _initial_values(problem: Problem, source: DataSource, notes: list[str]) -> Mapping[str, Any]:
    given = read_values(source, "initial values")
    declared = problem.program.declarations("parameters")
    values = {
        found.name: conform(found, given, problem.constants.integers)
        for found in declared
        if found.name in given.values
    }
    names = [found.name for found in declared]
    if source is not None and not values:
        raise InputError(f"{given.origin} names no parameter. Give some of {', '.join(names)}.")
    known = {found.name for found in problem.program.declarations(*OUTPUT_BLOCKS)}
    if unknown := sorted(map(str, set(given.values.keys()) - known)):
        notes.append(f"{given.origin}: ignored {', '.join(unknown)}, which the program lacks.")
    return values


def _count(declarations: list[Declaration], constants: Constants) -> int:
    """The declared values, as far as the sizes can be told before the engine has the data."""
    kinds = [found.type for found in declarations]
    if constants.integers([size for kind in kinds for size in kind.shape]) is None:
        return 0
    return sum(max(0, math.prod(constants.integers(kind.shape) or [1])) for kind in kinds)
