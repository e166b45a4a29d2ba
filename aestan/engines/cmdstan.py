"""Stan as compiled CmdStan programs.

CmdStan takes and gives constrained values, and has no way to compute transformed parameters at a
given point. So the user's program gets two companions whose one parameter is the unconstrained
vector: one to sample and differentiate, and one for the outputs. The first is checked against the
user's own program before it is used.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.diagnostics.densities import same_density
from aestan.engines.base import ATTEMPTS, Chains, Nuts
from aestan.engines.cmdstan_build import executables, find_installation, require_runnable
from aestan.engines.cmdstan_model import CompiledModel
from aestan.engines.culprits import without_generated
from aestan.engines.embedded import completion
from aestan.engines.inits import bounds_need
from aestan.engines.payload import Payload
from aestan.engines.stanli_library import StanliError
from aestan.stan.emit import Decoder, Emitted, emit_for_outputs, emit_for_sampling
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.source import Source


class CmdStanEngine:
    name = "cmdstan"
    block = 250

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes
        self.installation = find_installation()
        self.description = f"CmdStan (Stan {self.installation.stan_version})"
        self.compile_seconds = 0.0
        self.printed: list[str] = []
        self.complaints: list[str] = []
        self.rejections: list[str] = []
        self._own: Source | None = None

    def load(self, program: Program, data: Payload, seed: int) -> "CompiledModel | _Original":
        if program.is_emitted:
            program = Program(replace(program.source, parent=self._own), is_emitted=True)
            return CompiledModel(self, program, data, seed)
        self._own = self._own or program.source
        return _Original(self, program, data, seed)

    def compile(self, *sources: Source) -> Path:
        """The executable of the first."""
        began = time.perf_counter()
        try:
            return executables(self.installation, list(sources))[0]
        finally:
            self.compile_seconds += time.perf_counter() - began


class _Original:
    """The user's program."""

    def __init__(self, engine: CmdStanEngine, program: Program, data: Payload, seed: int) -> None:
        self._engine, self._program, self._data, self._seed = engine, program, data, seed
        companions = (
            emit_for_sampling(program, Decoder(1)),
            emit_for_outputs(program, 1),
        )
        # Generated quantities may fail, or never end, at initial values. Stan runs none there.
        own = without_generated(program) if program.declarations("parameters") else program
        sources = (Source(c.text, program.source.name, parent=program.source) for c in companions)
        require_runnable(engine.compile(own.source, *sources))
        self._own = CompiledModel(engine, own, data, seed)
        self._first_point: Array = np.zeros(0)

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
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
        return self._own.objection(point)

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._flat(points).log_density(points)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        return self._flat(starts).sample(starts, inv_metric, nuts)

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        names, values = self._outputs(self._program, points, earlier)
        # Where the generated quantities fail, CmdStan blanks the copies of the parameters too.
        if (failed := np.isnan(values).all(axis=1)).any():
            kept = self._outputs(without_generated(self._program), points[failed], 0)[1]
            values[failed, : kept.shape[1]] = kept
        return names, values

    def _outputs(self, program: Program, points: Array, earlier: int) -> tuple[list[str], Array]:
        if not program.declarations(*OUTPUT_BLOCKS):
            return [], np.zeros((len(points), 0))
        companion = self._companion(emit_for_outputs(program, points.shape[1]))
        padded = points if points.shape[1] else np.zeros((len(points), 1))
        names, values = companion.outputs(padded, earlier)
        return [name.removeprefix(f"{program.prefix}copy_") for name in names], values

    def _flat(self, points: Array) -> CompiledModel:
        if not self._first_point.size:
            self._first_point = points[:2]
        return self._verified_flat

    @cached_property
    def _verified_flat(self) -> CompiledModel:
        points = self._first_point
        flat = self._companion(emit_for_sampling(self._program, Decoder(points.shape[1])))
        if not same_density(self._own_density, points, flat.log_density(points)):
            raise AestanError(
                f"aestan's rewrite of {self._program.source.name} has another density than the "
                "program itself. Use --engine embedded, and please report this."
            )
        return flat

    def _own_density(self, points: Array) -> tuple[Array, Array]:
        with self._own.scratch() as folder:
            table = np.array([self._own.at_point(folder, point)[1] for point in points])
        return table[:, 0], table[:, 1:]

    def _companion(self, emitted: Emitted) -> CompiledModel:
        program = Program(Source(emitted.text, parent=self._program.source), is_emitted=True)
        return CompiledModel(self._engine, program, self._data.plus(emitted.data), self._seed)
