"""Stan inside this process, through stanli. It needs no C++ compiler."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines import inits, messages, stanli_library
from aestan.engines.base import ATTEMPTS, DIVERGING, ChainDied, Chains, Nuts
from aestan.engines.culprits import culprits, place_of, without, without_generated
from aestan.engines.fast_mode import FastMode
from aestan.engines.messages import gist, meaning, placed
from aestan.engines.payload import Payload
from aestan.engines.retrace import retrace, trajectories
from aestan.engines.stanli_library import StanliError, compiled, library
from aestan.engines.stanli_model import Native
from aestan.engines.stanli_probes import Probed
from aestan.stan.columns import as_variables
from aestan.stan.emit import Decoder, Emitted, emit_for_sampling
from aestan.stan.program import CONSTANT_BLOCKS, OUTPUT_BLOCKS, Program
from aestan.stan.source import Source
from aestan.stan.syntax import Node

_Recur = Callable[[Native], Iterable[str | None]]  # repeats a failure, and gives the messages

_GENERATED = "generated quantities"
_EVALUATED = ("transformed parameters", "model", _GENERATED)
_TYPES_LACKING = (("tuple", "tuples"), ("complex", "complex numbers"))
_UNSPLIT = (
    "The embedded engine ran chains with one thread each, since it splits only a reduce_sum that "
    "is large and of a simple form. --engine cmdstan splits every one, and map_rect."
)


def check_syntax(source: Source) -> None:
    try:
        compiled(source.text)
    except StanliError as error:
        raise InputError(f"{source.relocate(str(error))}\nCorrect {source.name}.") from None


class EmbeddedEngine:
    name = "embedded"
    block = 100
    compile_seconds = 0.0
    printed = stanli_library.printed

    def __init__(self, threads: int = 1, notes: list[str] | None = None) -> None:
        self.threads, self.notes = threads, [] if notes is None else notes
        self.splits = threads == 1  # otherwise the chains could only take turns
        self.description = f"embedded (stanli {library().stanli.__version__})"
        self.complaints: list[str] = []
        self.rejections: list[str] = []
        self._own: tuple[Program, Program] | None = None  # as the user wrote it, and as it runs

    def emit(self, program: Program, decoder: Decoder) -> Emitted:
        return emit_for_sampling(program, decoder)

    def load(self, program: Program, data: Payload, seed: int) -> "EmbeddedModel":
        for word, feature in _TYPES_LACKING:
            for found in program.declarations("data", "parameters"):
                if found.type.base.startswith(word):
                    raise messages.lacks(program.source.name, f"{feature} (in {found.name})")
        if self._own is None and program.source.origins:
            model = self._load_own(program, data, seed)
            self._own = program, model.program
            return model
        if self._own and program is self._own[0]:
            program = self._own[1]
        elif self._own and program.is_emitted:
            program = Program(replace(program.source, parent=self._own[0].source), is_emitted=True)
        try:
            return EmbeddedModel(self, program, data, seed)
        except StanliError as error:
            raise _refusal(program, data, str(error), program.source.name) from None

    def _load_own(self, program: Program, data: Payload, seed: int) -> "EmbeddedModel":
        """Say where a refusal comes from, and do without generated quantities that stanli lacks."""
        while True:
            try:
                return EmbeddedModel(self, program, data, seed)
            except StanliError as error:
                message = str(error)
            blocks = (*CONSTANT_BLOCKS, "parameters", *_EVALUATED)
            found = _blamed(program, data, seed, message, blocks, lambda _: [])
            where, block = place_of(program, found), program.blocks.get(_GENERATED)
            is_generated = found and block and found[0].start >= block.start
            if not is_generated or meaning(program, message) == "error":
                raise _refusal(program, data, message, where)
            before, program = program.declarations(_GENERATED), without(program, found)
            kept = {declared.name for declared in program.declarations(_GENERATED)}
            lost = ", ".join(declared.name for declared in before if declared.name not in kept)
            limit = messages.lacks(where, messages.feature(message))
            if not program.declarations(*OUTPUT_BLOCKS):
                raise limit
            self.complaints.append(f"The fit has no {lost or 'result of one statement'}. {limit}")


class EmbeddedModel:
    def __init__(self, engine: EmbeddedEngine, program: Program, data: Payload, seed: int) -> None:
        self.engine, self.program, self._data, self._seed = engine, program, data, seed
        self._native = Probed(program, data, seed)
        self._fast = FastMode(program, data, seed, self._native, engine.threads)
        self._reported: set[str] = set()
        self._divergent_runs = 0

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        rng, native = np.random.default_rng([self._seed, chain]), self._native
        try:
            complete = completion(self.program, self._data, self._seed, given, native)
        except StanliError as error:
            raise messages.no_start(chain, placed(self.program, str(error))) from None
        for _ in range(ATTEMPTS):
            try:
                if given:
                    point = native.unconstrained(complete(rng, radius))
                else:
                    point = rng.uniform(-radius, radius, size=native.dimension)
            except StanliError as error:
                cause = partial(placed, self.program, str(error))
                continue
            if (failure := native.objection(point)) is None:
                return point
            self._stop_unless_rejection(failure, _at(point))
            cause = partial(self._placed, failure, _at(point))
        raise messages.no_start(chain, cause())

    def objection(self, point: Array) -> str | None:
        message = self._native.objection(point)
        return message and self._placed(message, _at(point))

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._log_density(points, gradients, [])

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        try:
            run = self._fast.sample(starts, inv_metric, nuts) or self._native.sample(
                starts, inv_metric, nuts
            )
        except StanliError as error:
            self.log_density(starts)  # raises, if the fault is the program's
            cause = re.sub(r"^chain \d+: ", "", str(error))
            raise ChainDied(f"A chain of {self.program.source.name} died: {cause}") from None
        if self._fast.threads < self.engine.threads and _UNSPLIT not in self.engine.notes:
            self.engine.notes.append(_UNSPLIT)
        if run.stats[..., DIVERGING].any():
            noted = self.engine.rejections
            if count := trajectories(self.program, run, self._divergent_runs):
                retrace(run, count, lambda at: self._log_density(at, True, noted), nuts.stream)
            self._divergent_runs += 1
        return run

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        values, failures = self._native.outputs(points, earlier)
        for row, message in failures.items():
            if gist(message) not in self._reported:
                # The failure may need a random number, so it is given several chances to recur.
                recur = _in_outputs(points[[*[row] * 20, *list(failures)[:100]]])
                self._stop_unless_rejection(message, recur)
                self._reported.add(gist(message))
                messages.complain(self.engine.complaints, self._placed(message, recur))
        if rows := list(failures):
            kept = self._without_generated.outputs(points[rows], 0)[0]
            values[rows, : kept.shape[1]] = kept
        names = self._native.names
        own = [at for at, name in enumerate(names) if not name.startswith(self.program.prefix)]
        if len(own) == len(names):
            return names, values
        return [names[at] for at in own], values[:, own]

    @cached_property
    def _without_generated(self) -> Native:
        return Probed(without_generated(self.program), self._data, self._seed)

    def _log_density(self, points: Array, gradients: bool, noted: list[str]) -> tuple[Array, Array]:
        density, gradient, failures = self._native.log_density(points, gradients)
        for row in {gist(message): row for row, message in failures.items()}.values():
            self._stop_unless_rejection(failures[row], _at(points[row]))
            messages.remember(noted, placed(self.program, failures[row]))
        return density, gradient

    def _stop_unless_rejection(self, message: str, recur: _Recur) -> None:
        kind = meaning(self.program, message)
        if kind == "lacking":
            raise messages.lacks(self._where(message, recur), messages.feature(message))
        if kind == "error":
            raise messages.stopped(self._placed(message, recur))

    def _placed(self, message: str, recur: _Recur) -> str:
        return placed(self.program, message, self._where(message, recur))

    def _where(self, message: str, recur: _Recur) -> str:
        if message == messages.NOT_FINITE:
            return self.program.source.name
        found = _blamed(self.program, self._data, self._seed, message, _EVALUATED, recur)
        return place_of(self.program, found)


def completion(
    program: Program, data: Payload, seed: int, given: Mapping[str, Any], native: Native | None
) -> Callable[[np.random.Generator, float], dict[str, Any]]:
    """What adds random values for the parameters that are not given."""
    if native is None or inits.bounds_need(program, given):
        native = Native(*inits.the_rest(program, data, given), seed)

    def complete(rng: np.random.Generator, radius: float) -> dict[str, Any]:
        point = rng.uniform(-radius, radius, size=native.dimension)
        return {**as_variables(*native.parameters(point)), **given}

    return complete


def overlaid(
    program: Program, data: Payload, seed: int, points: Array, draws: Mapping[str, Array]
) -> Array:
    """The points, with each value that a draw has under the same name and index put in.

    Those are left out that then break a constraint, and all if stanli lacks the types.
    """
    found = [points[:0]]
    with suppress(StanliError):
        native = Native(*inits.the_rest(program, data, {}), seed)
        names = native.parameters(points[0])[0]
        own = as_variables(names, np.array([native.constrained(point) for point in points]))
        for declared in program.declarations("parameters"):
            if declared.name in draws:
                inits.overlay(own, declared, draws[declared.name])
        for values in zip(*own.values(), strict=True):
            with suppress(StanliError):
                found.append(native.unconstrained(dict(zip(own, values, strict=True)))[None])
    return np.concatenate(found)


def _at(point: Array) -> _Recur:
    return lambda native: [native.objection(point)]


def _in_outputs(points: Array) -> _Recur:
    return lambda native: native.outputs(points, 0)[1].values()


def _blamed(
    program: Program,
    data: Payload,
    seed: int,
    message: str,
    blocks: tuple[str, ...],
    recur: _Recur,
) -> list[Node]:
    """The statements behind a message, which loading a part of the program or `recur` repeats."""

    def fails(part: Program) -> bool:
        try:
            found = recur(Probed(part, data, seed))
        except (StanliError, InputError) as error:
            found = [str(error)]
        return gist(message) in {gist(text) for text in found if text}

    printed = len(stanli_library.printed)
    try:
        return culprits(program, blocks, fails)
    finally:
        del stanli_library.printed[printed:]


def _refusal(program: Program, data: Payload, message: str, where: str) -> InputError:
    kind = meaning(program, message)
    if kind == "lacking":
        return messages.lacks(where, messages.feature(message))
    if kind == "error":
        return InputError(str(messages.stopped(placed(program, message, where))))
    return messages.refused_data(data, placed(program, message, where))
