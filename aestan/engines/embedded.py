"""Stan through stanli, an interpreter. It needs no C++ compiler."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines import messages, stanli_process
from aestan.engines.base import ATTEMPTS, DIVERGING, ChainDied, Chains, Mode, Nuts, StanliError
from aestan.engines.culprits import culprits, place_of, without, without_generated
from aestan.engines.fast_mode import FastMode
from aestan.engines.messages import gist, meaning, placed
from aestan.engines.payload import Payload
from aestan.engines.referee import INTERPRETER, Question, Referee
from aestan.engines.retrace import retrace, trajectories
from aestan.engines.stanli_model import Native, compiled, version
from aestan.engines.stanli_probes import Probed
from aestan.engines.unconstraining import completion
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
_MENDED = (
    "The embedded engine's optimisations changed this program's {}, as a second evaluation showed. "
    "So the fit ran without those at fault ({})."
)
_OUTPUTS_IN_DOUBT = (
    "The embedded engine's two ways of computing transformed parameters and generated quantities "
    "disagree on this program, and the fit has those of the simpler one. The parameters are not "
    "affected. To be sure, run `aestan generate` with --engine cmdstan."
)
_UNREFEREED = (
    "The embedded engine cannot run this program with its optimisations off, so its values had no "
    "second evaluation. To be sure of them, compare with --engine cmdstan."
)
_DIAGNOSED = 10  # of the initial values that failed
_WAYS_OF_LOOPS = ("STRUCTURED_LOOPS=1", "STRUCTURED_LOOPS=0")


def check_syntax(source: Source) -> None:
    try:
        compiled(source.text)
    except StanliError as error:
        raise InputError(f"{source.relocate(str(error))}\nCorrect {source.name}.") from None


class EmbeddedEngine:
    name = "embedded"
    block = 100
    compile_seconds = 0.0
    printed = stanli_process.printed

    def __init__(self, threads: int = 1, notes: list[str] | None = None) -> None:
        self.threads, self.notes = threads, [] if notes is None else notes
        self.splits = threads == 1  # otherwise the chains could only take turns
        self.description = f"embedded (stanli {version()})"
        self.switches: tuple[str, ...] = ()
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
            if meaning(program, message) == "lacking" and (
                model := self._with_other_loops(program, data, seed)
            ):
                return model
            blocks = (*CONSTANT_BLOCKS, "parameters", *_EVALUATED)
            found = _blamed(
                program, data, seed, Mode(switches=self.switches), message, blocks, lambda _: []
            )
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

    def _with_other_loops(
        self, program: Program, data: Payload, seed: int
    ) -> "EmbeddedModel | None":
        """stanli chooses between keeping a loop and unrolling it, and each way has its limits."""
        before = self.switches
        for switch in _WAYS_OF_LOOPS:
            self.switches = (*before, switch)
            with suppress(StanliError):
                return EmbeddedModel(self, program, data, seed)
        self.switches = before
        return None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class EmbeddedModel:
    def __init__(self, engine: EmbeddedEngine, program: Program, data: Payload, seed: int) -> None:
        self.engine, self.program, self._data, self._seed = engine, program, data, seed
        self._referee: Referee | None
        self._bare: Native | None  # without the generated quantities
        self._adopt(Probed(program, data, seed, Mode(switches=engine.switches, priced=True)))
        self._reported: set[str] = set()
        self._divergent_runs = 0

    @property
    def price(self) -> float:
        return self._native.prices[0]

    @property
    def load_price(self) -> float:
        return self._native.prices[1]

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        rng, native = np.random.default_rng([self._seed, chain]), self._native
        try:
            complete = completion(self.program, self._data, self._seed, given, native)
        except StanliError as error:
            raise messages.no_start(chain, placed(self.program, str(error))) from None
        refused: list[Array] = []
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
            refused.append(point)
        if refused and self.review(np.array(refused[:_DIAGNOSED])):
            return self.start(chain, radius, given)
        if names := self._lacking_gradient(refused[:_DIAGNOSED]):
            raise messages.no_gradient(chain, self.program.source.name, names)
        raise messages.no_start(chain, cause())

    def objection(self, point: Array) -> str | None:
        message = self._native.objection(point)
        return message and self._placed(message, _at(point))

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._log_density(points, gradients, [])

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        mode = self._native.mode
        self._referee = self._referee or Referee(self.program, self._data, self._seed, mode)
        agrees = self._referee.agrees(self._native, Question(points, outputs))
        if agrees is None:
            self.engine.note(_UNREFEREED)
        if agrees is not False:
            return False
        self._adopt(self._referee.replacement())
        added = self._native.mode.switches[len(mode.switches) :]
        self.engine.switches += added
        what = "outputs" if outputs else "density"
        if set(INTERPRETER) & set(added):
            self.engine.complaints.append(_OUTPUTS_IN_DOUBT)
        self.engine.note(_MENDED.format(what, ", ".join(f"STANLI_{one}" for one in added)))
        return True

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        try:
            run = self._fast.sample(starts, inv_metric, nuts) or self._native.sample(
                starts, inv_metric, nuts
            )
        except StanliError as error:
            self.log_density(starts)  # raises, if the fault is the program's
            cause = re.sub(r"^chain \d+: ", "", str(error))
            raise ChainDied(f"A chain of {self.program.source.name} died: {cause}") from None
        if self._fast.threads < self.engine.threads:
            self.engine.note(_UNSPLIT)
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
            kept = self._without_generated().outputs(points[rows], 0)[0]
            values[rows, : kept.shape[1]] = kept
        names = self._native.names
        own = [at for at, name in enumerate(names) if not name.startswith(self.program.prefix)]
        if len(own) == len(names):
            return names, values
        return [names[at] for at in own], values[:, own]

    def _lacking_gradient(self, points: list[Array]) -> list[str]:
        """The parameters whose gradient is not finite, at the first point whose density is."""
        for point in points:
            density, gradients, _ = self._native.log_density(point[None], True)
            if np.isfinite(density[0]):
                names, before = self._native.parameters(point)
                after = self._native.constrained(point + 0.1 * ~np.isfinite(gradients[0]))
                moved = (names[at].partition(".")[0] for at in np.flatnonzero(after != before))
                return list(dict.fromkeys(moved))
        return []

    def _adopt(self, native: Probed) -> None:
        problem = self.program, self._data, self._seed
        self._native, self._mode = native, replace(native.mode, priced=False)
        self._fast = FastMode(*problem, native, self.engine.threads)
        self._referee = None
        self._bare = None

    def _without_generated(self) -> Native:
        if not self._bare:
            program = without_generated(self.program)
            self._bare = Probed(program, self._data, self._seed, self._mode)
        return self._bare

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
        found = _blamed(
            self.program, self._data, self._seed, self._mode, message, _EVALUATED, recur
        )
        return place_of(self.program, found)


def _at(point: Array) -> _Recur:
    return lambda native: [native.objection(point)]


def _in_outputs(points: Array) -> _Recur:
    return lambda native: native.outputs(points, 0)[1].values()


def _blamed(
    program: Program,
    data: Payload,
    seed: int,
    mode: Mode,
    message: str,
    blocks: tuple[str, ...],
    recur: _Recur,
) -> list[Node]:
    """The statements behind a message, which loading a part of the program or `recur` repeats."""

    def fails(part: Program) -> bool:
        try:
            found = recur(Probed(part, data, seed, mode))
        except (StanliError, InputError) as error:
            found = [str(error)]
        return gist(message) in {gist(text) for text in found if text}

    printed = len(stanli_process.printed)
    try:
        return culprits(program, blocks, fails)
    finally:
        del stanli_process.printed[printed:]


def _refusal(program: Program, data: Payload, message: str, where: str) -> InputError:
    kind = meaning(program, message)
    if kind == "lacking":
        return messages.lacks(where, messages.feature(message))
    if kind == "error":
        return InputError(str(messages.stopped(placed(program, message, where))))
    return messages.refused_data(data, placed(program, message, where))
