"""Stan through stanli, an interpreter. It needs no C++ compiler."""

from contextlib import suppress
from dataclasses import replace

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines import engine_process, messages
from aestan.engines.base import DIVERGING, Chains, Failures, Mode, NativeError, Nuts
from aestan.engines.culprits import culprits, place_of, without, without_generated
from aestan.engines.fast_mode import FastMode
from aestan.engines.messages import gist, meaning
from aestan.engines.model import LoadedModel, Recur
from aestan.engines.payload import Payload
from aestan.engines.referee import INTERPRETER, Question, Referee
from aestan.engines.retrace import retrace, trajectories
from aestan.engines.stanli_model import Native, compiled, version
from aestan.engines.stanli_probes import Probed
from aestan.stan.emit import Decoder, Emitted, emit_for_sampling
from aestan.stan.program import CONSTANT_BLOCKS, OUTPUT_BLOCKS, Program
from aestan.stan.source import Source
from aestan.stan.syntax import Node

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
_KEPT, _UNROLLED = "STRUCTURED_LOOPS=1", "STRUCTURED_LOOPS=0"
_DEAR, _CLEAR_GAIN = 1e-3, 1.5  # seconds for a gradient that repays a second load; a ratio


def check_syntax(source: Source) -> None:
    try:
        compiled(source.text)
    except NativeError as error:
        raise InputError(f"{source.relocate(str(error))}\nCorrect {source.name}.") from None


class EmbeddedEngine:
    name = "embedded"
    folds = True
    printed = engine_process.printed

    def __init__(self, threads: int = 1, notes: list[str] | None = None) -> None:
        self.threads, self.notes = threads, [] if notes is None else notes
        self.description = f"embedded (stanli {version()})"
        self.switches: tuple[str, ...] = ()
        self.was_mended = self.lacks_outputs = False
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
            model = self._quickest(self._load_own(program, data, seed), data, seed)
            self._own = program, model.program
            return model
        if self._own and program is self._own[0]:
            program = self._own[1]
        elif self._own and program.is_emitted:
            program = Program(replace(program.source, parent=self._own[0].source), is_emitted=True)
        try:
            return EmbeddedModel(self, program, data, seed)
        except NativeError as error:
            raise messages.refusal(program, data, str(error), program.source.name) from None

    def _load_own(self, program: Program, data: Payload, seed: int) -> "EmbeddedModel":
        """Say where a refusal comes from, and do without generated quantities that stanli lacks."""
        while True:
            try:
                return EmbeddedModel(self, program, data, seed)
            except NativeError as error:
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
                raise messages.refusal(program, data, message, where)
            before, program = program.declarations(_GENERATED), without(program, found)
            kept = {declared.name for declared in program.declarations(_GENERATED)}
            lost = ", ".join(declared.name for declared in before if declared.name not in kept)
            limit = messages.lacks(where, messages.feature(message))
            if not program.declarations(*OUTPUT_BLOCKS):
                raise limit
            self.lacks_outputs = True
            self.complaints.append(f"The fit has no {lost or 'result of one statement'}. {limit}")

    def _with_other_loops(
        self, program: Program, data: Payload, seed: int
    ) -> "EmbeddedModel | None":
        """stanli chooses between keeping a loop and unrolling it, and each way has its limits."""
        before = self.switches
        for switch in (_KEPT, _UNROLLED):
            self.switches = (*before, switch)
            with suppress(NativeError):
                return EmbeddedModel(self, program, data, seed)
        self.switches = before
        return None

    def _quickest(self, model: "EmbeddedModel", data: Payload, seed: int) -> "EmbeddedModel":
        """Load a dear program again with its loops run the other way, if that may be quicker."""
        own = model.native.prices
        is_mostly_loops = 2 * max(own.recording, own.dispatch) >= own.gradient
        if self.switches or own.gradient < _DEAR or not is_mostly_loops:
            return model
        self.switches = (_UNROLLED if own.recording > own.dispatch else _KEPT,)
        with suppress(NativeError):
            other = EmbeddedModel(self, model.program, data, seed)
            # A kept loop that is ever recorded anew may be so far more often in the posterior.
            if _CLEAR_GAIN * other.price < own.gradient and not other.native.prices.recording:
                other.native.prices = replace(other.native.prices, compiled=own.compiled)
                return other
        self.switches = ()
        return model

    def note(self, text: str) -> None:
        messages.note(self.notes, text)


class EmbeddedModel(LoadedModel):
    engine: EmbeddedEngine
    native: Probed

    def __init__(self, engine: EmbeddedEngine, program: Program, data: Payload, seed: int) -> None:
        super().__init__(engine, program, data, seed)
        self._referee: Referee | None
        self._bare: Native | None  # without the generated quantities
        self._adopt(Probed(program, data, seed, Mode(switches=engine.switches, priced=True)))
        self._divergent_runs = 0

    @property
    def price(self) -> float:
        return self.native.prices.gradient

    @property
    def load_price(self) -> float:
        return self.native.prices.load

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        mode = self.native.mode
        self._referee = self._referee or Referee(self.program, self._data, self._seed, mode)
        agrees = self._referee.agrees(self.native, Question(points, outputs))
        if agrees is None:
            self.engine.note(_UNREFEREED)
        if agrees is not False:
            return False
        self._adopt(self._referee.replacement())
        added = self.native.mode.switches[len(mode.switches) :]
        self.engine.switches += added
        self.engine.was_mended |= not outputs
        what = "outputs" if outputs else "density"
        if set(INTERPRETER) & set(added):
            self.engine.complaints.append(_OUTPUTS_IN_DOUBT)
        self.engine.note(_MENDED.format(what, ", ".join(f"STANLI_{one}" for one in added)))
        return True

    def _run(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        question = starts, inv_metric, nuts
        run = self._fast.sample(*question) or self.native.sample(*question)
        if self._fast.threads < self.engine.threads:
            self.engine.note(_UNSPLIT)
        if run.stats[..., DIVERGING].any():
            noted = self.engine.rejections
            if count := trajectories(self.program, run, self._divergent_runs):
                retrace(run, count, lambda at: self._log_density(at, True, noted), nuts.stream)
            self._divergent_runs += 1
        return run

    def _outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        values, failures = self.native.outputs(points, earlier)
        if rows := list(failures):
            kept = self._without_generated().outputs(points[rows], 0)[0]
            values[rows, : kept.shape[1]] = kept
        return values, failures

    def _adopt(self, native: Probed) -> None:
        problem = self.program, self._data, self._seed
        self.native, self._mode = native, replace(native.mode, priced=False)
        self._fast = FastMode(*problem, native, self.engine.threads)
        self._referee = None
        self._bare = None

    def _without_generated(self) -> Native:
        if not self._bare:
            program = without_generated(self.program)
            self._bare = Probed(program, self._data, self._seed, self._mode)
        return self._bare

    def _stop_unless_rejection(self, message: str, recur: Recur) -> None:
        kind = meaning(self.program, message)
        if kind == "lacking":
            raise messages.lacks(self._where(message, recur), messages.feature(message))
        if kind == "error":
            raise messages.stopped(self._placed(message, recur))

    def _where(self, message: str, recur: Recur) -> str:
        if message == messages.NOT_FINITE:
            return self.program.source.name
        found = _blamed(
            self.program, self._data, self._seed, self._mode, message, _EVALUATED, recur
        )
        return place_of(self.program, found)


def _blamed(
    program: Program,
    data: Payload,
    seed: int,
    mode: Mode,
    message: str,
    blocks: tuple[str, ...],
    recur: Recur,
) -> list[Node]:
    """The statements behind a message, which loading a part of the program or `recur` repeats."""

    def fails(part: Program) -> bool:
        try:
            found = recur(Probed(part, data, seed, mode))
        except (NativeError, InputError) as error:
            found = [str(error)]
        return gist(message) in {gist(text) for text in found if text}

    printed = len(engine_process.printed)
    try:
        return culprits(program, blocks, fails)
    finally:
        del engine_process.printed[printed:]
