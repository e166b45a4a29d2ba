"""`generate_quantities`: a program's outputs at the parameters of a stored fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.common.errors import InputError
from aestan.common.keywords import names_right_keyword
from aestan.common.progress import Progress
from aestan.common.settings import checked_choice, whole_number
from aestan.diagnostics.check import check
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource, path_of
from aestan.inputs.problem import Problem, load_problem, read_program
from aestan.output.layout import Labels, Names, lay_out
from aestan.output.result import Fit
from aestan.pipeline.earlier import FitSource, as_fit, stored_data, stored_program
from aestan.pipeline.outputs import check_room, outputs
from aestan.pipeline.supervision import FilePath, announced, surroundings
from aestan.stan.program import DENSITY_BLOCKS, Program
from aestan.stan.source import Source
from aestan.stan.syntax import Type, edited
from aestan.storage.files import write_or_rescue
from aestan.storage.groups import LabelClash, grouped
from aestan.storage.netcdf import to_bytes
from aestan.storage.record import UNLISTED, Layout, Record

_POSTERIOR_BLOCKS = ("parameters", *DENSITY_BLOCKS)
_SETUP_BLOCKS = ("functions", "transformed data")
_SAME_STREAM = (
    "The transformed data drew their random numbers from the fit's seed. They are those of the "
    "fit only as far as the new data or program draw them in the same order and number."
)


@names_right_keyword
def generate_quantities(
    fit: FitSource,
    model: FilePath | None = None,
    data: DataSource = None,
    *,
    seed: int | None = None,
    engine: str = "auto",
    cores: int | None = None,
    vars: str | Sequence[str] | None = None,
    coords: Mapping[str, Sequence[Any]] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    log_likelihood: Names = None,
    posterior_predictive: Names = None,
    observed_data: str | Sequence[str] | None = None,
    output: FilePath | None = None,
    quiet: bool = False,
) -> Fit:
    """A new Fit with the same parameters, and all else computed from `model` and `data`.

    `fit` is a Fit or its file. The model, data, seed, engine and labels default to its own.
    `seed` changes the random numbers of the generated quantities, and not those of the transformed
    data, to which the draws were fitted. The other options are those of `aestan.fit`.
    """
    earlier, progress, notes = as_fit(fit, "fit"), Progress(quiet), list[str]()
    record = earlier._record
    if checked_choice("engine", engine) == "auto" and record.settings.engine == "embedded":
        engine = "embedded"
    settings = replace(record.settings, engine=engine, draws=record.draws)
    seed = record.account.generated_seed if seed is None else whole_number("seed", seed)
    seed = settings.seed if seed is None else seed
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data, vars)
    program = stored_program(record, earlier._path) if model is None else read_program(model)
    if data is None:  # the file first, since a changed program may need more of it
        held = None if record.account.data_path else earlier._data
        data = stored_data(record, earlier._path, held)
    inputs = earlier._path, model or record.account.model_path, data
    with surroundings(output, None, cores, inputs) as (path, _):
        with progress.stage("load"):
            problem = load_problem(_at_given_values(program), data, settings, notes)
            values = _as_parameters(record, problem, earlier._name)
            layout, observed = lay_out(problem, labels, notes)
            check_room(problem, layout, settings.chains * settings.draws)
        with progress.stage("generate"):
            variables = outputs(problem, layout, values, 0, _first_stream(seed, settings.seed))
        fitted = Program(Source(record.source))
        if _text(program, *_POSTERIOR_BLOCKS) != _text(fitted, *_POSTERIOR_BLOCKS):
            notes.append(
                "The program has changed outside its generated quantities. The parameters' draws "
                f"are still those of {earlier._name}."
            )
        data_fingerprint = fingerprint(problem.data)
        is_same_data = data_fingerprint == record.account.data_fingerprint
        observed = observed or (record.observed if is_same_data else {})
        inherited = _inherited(layout, record, variables | observed, has_choice=bool(vars))
        try:
            grouped(inherited, variables, {}, observed)
            layout = inherited
        except LabelClash as clash:
            notes.append(f"The labels of {earlier._name} were not carried over: {clash}.")
        own = [found.name for found in program.declarations("parameters")]
        derived = {name: v for name, v in variables.items() if name.split(".")[0] not in own}
        complaints = check({}, derived, {}, settings).warnings + problem.engine.complaints
        has_same_setup = _text(program, *_SETUP_BLOCKS) == _text(fitted, *_SETUP_BLOCKS)
        if program.draws_random_numbers("transformed data") and not (
            is_same_data and has_same_setup
        ):
            notes.append(_SAME_STREAM)
        account = replace(
            record.account,
            model_path=record.account.model_path if model is None else path_of(model) or "",
            data_path=path_of(data),
            data_fingerprint=data_fingerprint,
            engine=problem.engine.name,
            engine_description=problem.engine.description,
            parameters=own,
            free_sizes=record.account.free_sizes if own == record.account.parameters else [],
            notes=notes,
            seconds=progress.seconds,
            printed=list(problem.engine.printed),
            generated_from=earlier._name,
            generated_seed=seed,
        )
        cautions = list(dict.fromkeys(record.verdict.warnings + complaints))
        record = replace(
            record.at(walk=None, presampled=None, pending=()),
            account=account,
            layout=layout,
            source=program.text,
            verdict=replace(record.verdict, warnings=cautions),
            variables=variables,
            observed=observed,
        )
        if path:
            write_or_rescue(Path(path), to_bytes(record))
    return announced(Fit(record, path, problem.data))


def _first_stream(seed: int, fitted: int) -> int:
    """The fit's own seed repeats its random numbers, and any other starts far from them."""
    return 0 if seed == fitted else int(generator(seed, "generate").integers(2**40, 2**62))


def _at_given_values(program: Program) -> Program:
    """On the same lines, with no constraints and no model: its θ is the parameters' own values."""

    edits = [
        program.in_place(
            one.start,
            one.end,
            " ".join(f"{d.type.unconstrained()} {d.name};" for d in one.declared),
        )
        for one in program.statements("parameters")
    ]
    if block := program.blocks.get("model"):
        edits.append(program.in_place(block.start, block.end, ""))
    return Program(replace(program.source, text=edited(program.text, edits)))


def _as_parameters(record: Record, problem: Problem, fit: str) -> Array:
    """As (chains, draws, values), in the order of Stan's parameter vector."""
    lead = record.settings.chains, record.draws

    def parts(name: str, kind: Type, outer: tuple[int, ...]) -> Iterator[Array]:
        shape = problem.constants.integers(kind.shape) or []
        if kind.base == "tuple":
            for index in np.ndindex(*shape):
                for slot, member in enumerate(kind.members, 1):
                    yield from parts(f"{name}.{slot}", member, outer + index)
        elif math.prod(shape):
            if name not in record.variables:
                raise InputError(
                    f"{problem.program.source.name} has the parameter {name}, which {fit} lacks. "
                    "Draw it in generated quantities, or fit again."
                )
            values = record.variables[name]
            for place in outer:
                values = values[:, :, place]
            if list(values.shape[2:]) != shape + [2] * kind.is_complex:
                raise InputError(
                    f"{problem.payload.origin} gives {name} the size {shape}, but it has "
                    f"{list(values.shape[2:])} in {fit}. Keep the parameters' sizes, and give new "
                    "cases a size of their own."
                )
            if len(kind.element_shape) == 2:  # a matrix runs by columns
                values = values.swapaxes(2 + len(kind.dims), 3 + len(kind.dims))
            yield values.reshape(*lead, -1)

    declared = problem.program.declarations("parameters")
    found = [part for one in declared for part in parts(one.name, one.type, ())]
    return np.concatenate([np.zeros((*lead, 0)), *found], axis=2)


def _text(program: Program, *names: str) -> list[str]:
    blocks = [program.blocks.get(name) for name in names]
    return [token.text for block in blocks if block for token in block.tokens]


def _inherited(
    layout: Layout, record: Record, values: Mapping[str, Array], *, has_choice: bool
) -> Layout:
    """The earlier places and labels of whatever has kept its shape, unless others were given."""
    layout = deepcopy(layout)
    old, given = record.layout, set(layout.coords) | {d for v in layout.dims.values() for d in v}
    for name, earlier in (record.variables | record.observed).items():
        if name not in values or values[name].shape != earlier.shape:
            continue
        is_open = has_choice and old.place(name)[0] == UNLISTED
        if name in old.places and not is_open and old.places[name] not in layout.places.values():
            layout.places.setdefault(name, old.places[name])
        if name in old.dims and name not in layout.dims and not given & set(old.dims[name]):
            layout.dims[name] = old.dims[name]
            layout.coords |= {d: old.coords[d] for d in old.dims[name] if d in old.coords}
            layout.levels |= {d: old.levels[d] for d in old.dims[name] if d in old.levels}
    layout.types = {k: v for k, v in old.types.items() if k not in given} | layout.types
    return layout
