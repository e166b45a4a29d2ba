"""Stan as the user's own program, compiled by CmdStan into a library.

The program compiles once, as it is. Its layers are a second, emitted program, which needs no
compile: stanli runs it, and the shim chains the two inside Stan's sampler.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.engines import engine_process, messages, prices
from aestan.engines.base import DIVERGING, Chains, Mode, NativeError, Nuts
from aestan.engines.cmdstan_build import find_installation, library
from aestan.engines.culprits import without_generated
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.messages import meaning, placed
from aestan.engines.model import LoadedModel, Recur
from aestan.engines.native import Remote
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.stan.emit import Decoder, Emitted, emit_decoder
from aestan.stan.program import Program

_DECODER_BYTES = 50_000  # of stanc's output
_DECODING = 1.4  # times the layers' gradient, since they run forward once more


class CmdStanEngine:
    name = "cmdstan"
    folds = False
    switches: tuple[str, ...] = ()
    printed = engine_process.printed

    def __init__(self, threads: int, *, retries: bool, price: float | None = None) -> None:
        """Without `retries`, a program that has failed to build is not compiled again.

        `price` is that of a gradient of the user's program, if stanli has already predicted it.
        """
        self.threads, self._retries, self._price = threads, retries, price
        self.installation = find_installation()
        self.description = f"CmdStan (Stan {self.installation.stan_version})"
        self.complaints: list[str] = []
        self.rejections: list[str] = []

    def emit(self, program: Program, decoder: Decoder) -> Emitted:
        return emit_decoder(program, decoder)

    def load(self, program: Program, data: Payload, seed: int) -> "CompiledModel":
        decoder = None
        if program.is_emitted:
            assert program.source.parent
            data, weights = data.without_last()
            try:
                decoder = Native(program, weights, seed, Mode(priced=True))
            except NativeError as error:
                raise InputError(str(error)) from None
            program = Program(program.source.parent)
        path = library(self.installation, program.source, retries=self._retries)
        try:
            native = Compiled(path, data, seed, self.threads, decoder)
        except NativeError as error:
            raise messages.refusal(program, data, str(error)) from None
        return CompiledModel(self, program, data, seed, native)

    def price(self, program: Program, data: Payload, seed: int) -> float:
        """Predict a gradient from stanli's list of the program's operations, if it can make one."""
        if self._price is None:
            self._price = prices.from_data(data.size)
            with suppress(AestanError, MemoryError):
                listed = EmbeddedEngine().load(without_generated(program), data, seed)
                self._price = listed.native.prices.compiled
        return self._price


class Compiled(Remote):
    def __init__(
        self, path: Path, data: Payload, seed: int, threads: int, decoder: Native | None
    ) -> None:
        self.library, self.decoder = path, decoder
        self._data, self._seed, self._threads = data, seed, threads
        self.dimension, self.names, _, _ = self.call("description")

    @property
    def recipe(self) -> tuple[object, ...]:
        decoder = self.decoder and (self.decoder.mir, self.decoder.data.json())
        return "cmdstan", self._data.json(), self._seed, self._threads, decoder

    def with_values(self, point: Array, values: Mapping[str, Any]) -> Array:
        return self._unconstrained(values, point)

    def objection(self, point: Array) -> str | None:
        density, gradient, failures = self.log_density(point[None], True)
        is_finite = np.isfinite(density).all() and np.isfinite(gradient).all()
        return None if is_finite else failures.get(0, messages.NOT_FINITE)


class CompiledModel(LoadedModel):
    """`program` and `data` are the user's own, even behind a decoder."""

    engine: CmdStanEngine
    native: Compiled
    load_price = prices.load_price(_DECODER_BYTES, 0, 0)

    def __init__(
        self, engine: CmdStanEngine, program: Program, data: Payload, seed: int, native: Compiled
    ) -> None:
        super().__init__(engine, program, data, seed)
        self.native = native

    @cached_property
    def price(self) -> float:
        own, decoder = self.engine.price(self.program, self._data, self._seed), self.native.decoder
        return own + (_DECODING * decoder.prices.gradient if decoder else 0)

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        return False  # CmdStan is the reference

    def _run(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        try:
            run = self.native.sample(starts, inv_metric, nuts)
        except NativeError as error:
            if str(error).startswith("Exception:"):  # the program's, and not the sampler's own
                raise messages.stopped(placed(self.program, str(error))) from None
            raise
        if run.stats[..., DIVERGING].any():
            for message in self.native.call("rejections"):
                messages.remember(self.engine.rejections, placed(self.program, message))
        return run

    def _where(self, message: str, recur: Recur) -> str:
        return self.program.source.name

    def _stop_unless_rejection(self, message: str, recur: Recur) -> None:
        if meaning(self.program, message) == "error":
            raise messages.stopped(placed(self.program, message))
