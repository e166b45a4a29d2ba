"""The user's program and data: read, checked against each other, and loaded into an engine."""

import math
import numbers
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aestan.common import limits
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.engines.base import ATTEMPTS, Engine, Model, ProgramError
from aestan.engines.choice import Spare, choose_engine, useful_threads
from aestan.engines.cmdstan_build import is_configured
from aestan.engines.constants import Constants
from aestan.engines.embedded import EmbeddedModel, check_syntax
from aestan.engines.messages import Lacking, NoStart
from aestan.engines.payload import Payload
from aestan.inputs.bounds import check_bounds
from aestan.inputs.conform import conform, conform_data
from aestan.inputs.data import DataSource, NamedValues, read_values
from aestan.inputs.frames import read_data
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.source import Source, read_source
from aestan.stan.syntax import Declaration, Type

Inits = float | DataSource | Sequence[float | DataSource]

_RADIUS = 2.0
_SHRINKING = (1, 1 / 4, 1 / 20, 1 / 200)  # shares of the radius, tried in turn
# The least sizes that a constraint can hold for.
_LEAST = {
    "simplex": (1,),
    "unit_vector": (1,),
    "sum_to_zero_vector": (1,),
    "sum_to_zero_matrix": (1, 1),
    "column_stochastic_matrix": (1, 0),
    "row_stochastic_matrix": (0, 1),
}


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
    spare: Spare | None = None  # under `auto`, while the embedded engine runs
    why: str = ""  # `auto` has this engine

    @property
    def engine_description(self) -> str:
        return self.engine.description + (f", since {self.why}" if self.why else "")

    def on_cmdstan(self, why: str) -> "Problem | None":
        """Return the same problem on its spare engine, if it has one that works."""
        if not (self.spare and self.spare.loaded):
            return None
        engine, model = self.spare.loaded
        return replace(self, engine=engine, model=model, spare=None, why=why)


def read_program(model: str | os.PathLike[str] | Source) -> Program:
    if not isinstance(model, str | os.PathLike | Source):
        raise InputError("The model must be the path of a Stan file, or its code as a string.")
    source = model if isinstance(model, Source) else read_source(model)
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
    given = read_data(data, program)
    origin = given.origin
    values: dict[str, Any] = {}
    constants = Constants(program, values, settings.seed)
    conform_data(program, given, values, constants.integers)
    del given  # as Python lists, large data takes four times the memory

    check_bounds(program, values, constants, origin)
    _check_sizes(program, origin, constants)
    parameters = _count(program.declarations("parameters"), constants)
    columns = _count(program.declarations(*OUTPUT_BLOCKS), constants)
    limits.check_model_size(program.source.name, parameters, columns)

    threads = useful_threads(program, settings.threads_per_chain, notes)
    engine = choose_engine(settings.engine, notes, threads)
    payload = Payload(origin).plus(values)
    spare, why = None, ""
    if settings.engine == "auto" and is_configured():
        spare = Spare(program, payload, settings.seed, threads, notes)
        why = "its gradients would not repay a compile"
    try:
        model = engine.load(program, payload, settings.seed)
    except Lacking as error:
        if not (spare and spare.loaded):
            raise
        (engine, model), spare, why = spare.loaded, None, error.reason
    if spare and isinstance(model, EmbeddedModel):
        spare.price = model.native.prices.compiled
    sizes = settings.seed, parameters, columns
    return Problem(program, values, payload, constants, engine, model, *sizes, spare, why)


def with_cases(problem: Problem, count: str, cases: Array) -> Problem:
    """Only these cases of all data that is declared with the size `count`."""
    data = problem.data | {count: np.array(len(cases))}
    for found in problem.program.declarations("data"):
        for axis, size in enumerate(found.type.shape):
            if size == count and isinstance(data.get(found.name), np.ndarray):
                data[found.name] = data[found.name].take(cases, axis)
    payload = Payload(problem.payload.origin).plus(data)
    model = problem.engine.load(problem.program, payload, problem.seed)
    return replace(problem, data=data, payload=payload, model=model, spare=None)


def initial_points(problem: Problem, inits: Inits, chains: int, notes: list[str]) -> Array:
    """As in Stan: a radius, one set of values for all chains, or one for each."""
    radius, sources = _radius_and_sources(inits, chains)
    given = [_initial_values(problem, source, notes) for source in sources]
    try:
        found = [_start(problem, c, radius, given[c % len(given)]) for c in range(chains)]
    except Lacking:
        raise
    except (InputError, ProgramError) as error:  # nothing is sampled yet, so both are bad input
        raise InputError(_with_missing_values(problem, str(error))) from None
    points, radii = zip(*found, strict=True)
    if shrunk := sum(used < radius for used in radii):
        notes.append(
            f"Stan rejected {ATTEMPTS} initial values within a radius of {radius:g} for {shrunk} "
            f"of {chains} chains, so the radius was shrunk as far as {min(radii):g}. Chains that "
            "start close together are less likely to reveal a second mode."
        )
    return np.array(points)


def _with_missing_values(problem: Problem, message: str) -> str:
    """Data that are not finite may be the cause. NaN is, if Stan then finds a value not finite."""
    arrays = {name: v for name, v in problem.data.items() if isinstance(v, np.ndarray)}
    odd = [name for name, values in arrays.items() if not np.isfinite(values).all()]
    if not odd:
        return message
    cause = (
        f"{problem.payload.origin} has NaN or infinity in {', '.join(odd)}. "
        "If those are missing values, drop the cases or model them as parameters."
    )
    has_nan = any(np.isnan(arrays[name]).any() for name in odd)
    is_certain = has_nan and re.search(r"(?i)\bnan\b|not finite", message)
    return f"{cause}\n{message.splitlines()[0] if is_certain else message}"


def _radius_and_sources(inits: Inits, chains: int) -> tuple[float, list[Any]]:
    """A radius beside sets of values serves the parameters that those leave out."""
    given: list[Any] = list(inits) if isinstance(inits, list | tuple) else [inits]
    radii = [float(one) for one in given if isinstance(one, numbers.Real)]
    sources = [one for one in given if not isinstance(one, numbers.Real)]
    if len(radii) > 1 or not all(0 <= radius < math.inf for radius in radii):
        shown = ", ".join(f"{radius:g}" for radius in radii)
        raise InputError(f"--inits is {shown}. Give one radius of 0 or more, or a file.")
    if radii and not sources:
        return radii[0], [None]
    if len(sources) not in (1, chains):
        raise InputError(
            f"--inits was given {len(sources)} times for {chains} chains. "
            "Give it once, or once per chain."
        )
    return radii[0] if radii else _RADIUS, sources


def _shrinking(
    problem: Problem, chain: int, radius: float, given: dict[str, Any]
) -> tuple[Array, float]:
    """A start, and the widest radius that gave one."""
    is_random = radius and len(given) < len(problem.program.declarations("parameters"))
    *wider, last = (radius * share for share in (_SHRINKING if is_random else [1]))
    for tried in wider:
        with suppress(NoStart):
            return problem.model.start(chain, tried, given), tried
    return problem.model.start(chain, last, given), last


def _start(problem: Problem, chain: int, radius: float, given: NamedValues) -> tuple[Array, float]:
    """If the values are refused, name the first that Stan does not accept after those before it."""
    try:
        return _shrinking(problem, chain, radius, dict(given.values))
    except Lacking:
        raise
    except InputError as error:
        items = list(given.values.items())
        for count in reversed(range(len(items))):
            try:
                _shrinking(problem, chain, radius, dict(items[:count]))
            except InputError as earlier:
                error = earlier if count else error
                continue
            cause = str(error).partition("accepts. ")[2].partition("\n")[0]
            raise InputError(
                f"{given.origin}: Stan cannot start from this value of {items[count][0]}. {cause}\n"
                "Give --inits a value that is possible and not on a bound, or leave it out."
            ) from None
        raise error from None


def _initial_values(problem: Problem, source: DataSource, notes: list[str]) -> NamedValues:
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
    return NamedValues(given.origin, values)


def _check_sizes(program: Program, origin: str, constants: Constants) -> None:
    declared = program.declarations(*OUTPUT_BLOCKS)
    if constants.integers([size for found in declared for size in found.type.shape]) is None:
        return
    parameters = program.declarations("parameters")
    for found in declared:
        kind, shape = found.type, constants.integers(found.type.shape) or []
        if not _is_possible(kind, shape, is_parameter=found in parameters):
            role = " parameter" if found in parameters else ""
            raise InputError(
                f"{program.source.name}: {found.name} has the size [{', '.join(kind.shape)}] = "
                f"{shape}, which no {kind.base}{role} can have. "
                f"Correct it, or the data in {origin}."
            )


def _is_possible(kind: Type, shape: list[int], *, is_parameter: bool) -> bool:
    dims, own = shape[: len(kind.dims)], shape[len(kind.dims) :]
    if min(shape, default=0) < 0:
        return False
    if 0 in dims and not is_parameter:  # Stan checks a parameter's sizes even in an empty array
        return True
    if kind.base == "cholesky_factor_cov":
        return own[0] >= own[1]
    if kind.base == "unit_vector" and is_parameter:  # one of size 1 would be discrete
        return own[0] > 1
    return all(size >= least for size, least in zip(own, _LEAST.get(kind.base, ()), strict=False))


def _count(declarations: list[Declaration], constants: Constants) -> int:
    """The declared values, as far as the sizes can be told before the engine has the data."""
    kinds = [found.type for found in declarations]
    if constants.integers([size for kind in kinds for size in kind.shape]) is None:
        return 0
    return sum(max(0, math.prod(constants.integers(kind.shape) or [1])) for kind in kinds)
