"""Stan as compiled CmdStan programs.

A model needs one compile: a program whose one parameter is z, and whose data switch its layers and
outputs. Before use it is checked against the user's own program. The embedded engine runs that, and
finds the initial values. Only where it cannot, or differs, is the user's program compiled too.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.diagnostics.densities import Evaluation, same_density
from aestan.engines import prices
from aestan.engines.base import ATTEMPTS, Chains, Nuts, StanliError, remember_printed
from aestan.engines.cmdstan_build import executable, find_installation
from aestan.engines.cmdstan_model import CompiledModel
from aestan.engines.culprits import without_generated
from aestan.engines.embedded import EmbeddedEngine, EmbeddedModel
from aestan.engines.inits import bounds_need
from aestan.engines.messages import NoGradient, NoStart
from aestan.engines.payload import Payload
from aestan.engines.unconstraining import completion
from aestan.stan.emit import Decoder, Emitted
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.stan.switched import Unfolded, emit_switched, switches, with_own_names

_CHECKED_POINTS = 4


class CmdStanEngine:
    name = "cmdstan"
    splits = False
    switches: tuple[str, ...] = ()
    block = 250

    def __init__(self, notes: list[str], threads: int, *, is_required: bool) -> None:
        self.notes, self.threads, self.is_required = notes, threads, is_required
        self.installation = find_installation()
        self.description = f"CmdStan (Stan {self.installation.stan_version})"
        self.compile_seconds = 0.0
        self.printed: list[str] = []
        self.complaints: list[str] = []
        self.rejections: list[str] = []
        self.unfolded: Unfolded | None = None  # of the regression that will be folded
        self.say: Callable[[str], None] = lambda _: None
        self._own: Source | None = None
        self._priced: tuple[float, float, int] | None = None  # its two prices, and its data's size

    def emit(self, program: Program, decoder: Decoder, **outputs: bool) -> Emitted:
        emitted = emit_switched(program, decoder, self.unfolded)
        return replace(emitted, data=emitted.data | switches(program, **outputs))

    def load(self, program: Program, data: Payload, seed: int) -> "CompiledModel | Original":
        if program.is_emitted:
            parent = self._own or program.source.parent
            program = Program(replace(program.source, parent=parent), is_emitted=True)
            model = CompiledModel(self, program, data, seed)
            if self._priced:  # the data that have been added are the layers' weights
                price, model.load_price, size = self._priced
                weights = max(data.size - size, 0)
                model.price = price + prices.NANOSECOND * prices.PER_ENTRY * weights
            return model
        self._own = self._own or program.source
        original = Original(self, program, data, seed)
        self._priced = self._priced or (original.price, original.load_price, data.size)
        return original

    def compile(self, source: Source) -> Path:
        began: list[float] = []

        def compiling(message: str) -> None:
            began.append(time.perf_counter())
            self.say(message)

        flags = {"STAN_THREADS": "true"} if self.threads > 1 else {}
        try:
            return executable(self.installation, source, flags, compiling, retries=self.is_required)
        finally:
            self.compile_seconds += sum(time.perf_counter() - start for start in began)


class Original:
    """The user's program. Nothing is compiled until it is needed."""

    def __init__(self, engine: CmdStanEngine, program: Program, data: Payload, seed: int) -> None:
        self._engine, self._program, self._data, self._seed = engine, program, data, seed
        # Generated quantities may fail, or never end, at initial values. Stan runs none there.
        self._bare = without_generated(program) if program.declarations("parameters") else program
        self._checked: CompiledModel | None = None
        self._generating: CompiledModel | None = None
        self.twin: EmbeddedModel | None = None
        self.price, self.load_price = prices.from_data(data.size)
        with suppress(AestanError):
            self.twin = EmbeddedEngine(engine.threads).load(self._bare, data, seed)
            self.price, self.load_price = self.twin.price, self.twin.load_price

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        diagnosis = None
        if self.twin:
            try:
                point = self.twin.start(chain, radius, given)
                remember_printed(self._engine.printed, "\n".join(EmbeddedEngine.printed))
                return point
            except AestanError as error:  # a refusal is CmdStan's to make
                diagnosis = error if isinstance(error, NoGradient) else None
        try:
            return self._own_start(chain, radius, given)
        except NoStart as error:
            raise diagnosis or error from None

    def _own_start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        if bounds_need(self._program, given):  # CmdStan would draw them within other bounds
            rng = np.random.default_rng([self._seed, chain])
            with suppress(StanliError):
                complete = completion(self._program, self._data, self._seed, given, None)
                for _ in range(ATTEMPTS):
                    given = complete(rng, radius)
                    with suppress(InputError):
                        return self._own.start(chain, radius, given)
        return self._own.start(chain, radius, given)

    def objection(self, point: Array) -> str | None:
        return self._flat(len(point)).objection(point)

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self.built(points).log_density(points)

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        return False  # CmdStan is the reference

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        return self.built(starts).sample(starts, inv_metric, nuts)

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        padded = points if points.shape[1] else np.zeros((len(points), 1))
        if self._generating is None:
            self._generating = self._flat(padded.shape[1], copies=True, generates=True)
        names, values = self._generating.outputs(padded, earlier)
        # Where the generated quantities fail, CmdStan blanks the copies of the parameters too.
        if points.shape[1] and (failed := np.isnan(values).all(axis=1)).any():
            kept = self._flat(points.shape[1], copies=True).outputs(points[failed], 0)[1]
            values[failed, : kept.shape[1]] = kept
        complaints = self._engine.complaints
        complaints[:] = dict.fromkeys(with_own_names(self._program, text) for text in complaints)
        return with_own_names(self._program, ",".join(names)).split(","), values

    def built(self, points: Array) -> CompiledModel:
        """The program over θ, checked at the first points that it is given."""
        if not points.size:
            return self._flat(1)
        self._checked = self._checked or self._check(points[:_CHECKED_POINTS])
        return self._checked

    def _check(self, points: Array) -> CompiledModel:
        flat = self._flat(points.shape[1])
        found = flat.log_density(points)
        with suppress(AestanError):
            if self.twin and self._twin_agrees(self.twin, points, found):
                return flat
        self.twin = None
        if same_density(self._own_density, points, found):
            return flat
        if not self._engine.unfolded:
            raise AestanError(
                f"aestan's rewrite of {self._program.source.name} has another density than the "
                "program itself. Use --engine embedded, and please report this."
            )
        self._engine.unfolded = None
        return self._check(points)

    @staticmethod
    def _twin_agrees(twin: EmbeddedModel, points: Array, found: Evaluation) -> bool:
        """Mending the embedded engine costs far less than compiling the user's program too."""
        if same_density(twin.log_density, points, found):
            return True
        return twin.review(points) and same_density(twin.log_density, points, found)

    @cached_property
    def _own(self) -> CompiledModel:
        return CompiledModel(self._engine, self._bare, self._data, self._seed)

    def _own_density(self, points: Array) -> tuple[Array, Array]:
        with self._own.scratch() as folder:
            table = np.array([self._own.at_point(folder, point)[1] for point in points])
        return table[:, 0], table[:, 1:]

    def _flat(self, dimension: int, **outputs: bool) -> CompiledModel:
        emitted = self._engine.emit(self._program, Decoder(dimension), **outputs)
        own = self._program.source
        program = Program(Source(emitted.text, own.name, parent=own), is_emitted=True)
        return CompiledModel(self._engine, program, self._data.plus(emitted.data), self._seed)
