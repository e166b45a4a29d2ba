"""Stan as compiled CmdStan programs.

CmdStan takes and gives constrained values, and has no way to compute transformed parameters at a
given point. So the user's program gets two companions whose one parameter is the unconstrained
vector: one to sample and differentiate, and one for the outputs. The first is checked against the
user's own program before it is used.
"""

import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError
from aestan.diagnostics.densities import same_density
from aestan.engines.base import Chains, Nuts
from aestan.engines.cmdstan_build import executables, find_installation
from aestan.engines.cmdstan_model import CompiledModel, read_csv
from aestan.engines.payload import Payload
from aestan.stan.emit import Decoder, Emitted, emit_for_outputs, emit_for_sampling
from aestan.stan.program import Program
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

    def load(self, program: Program, data: Payload, seed: int) -> "CompiledModel | _Original":
        if program.is_emitted:
            return CompiledModel(self, program, data, seed)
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
            emit_for_sampling(program, Decoder("identity", 1, {})),
            emit_for_outputs(program, 1),
        )
        engine.compile(program.source, *(Source(companion.text) for companion in companions))
        self._own = CompiledModel(engine, program, data, seed)
        self._first_point: Array = np.zeros(0)

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        return self._own.start(chain, radius, given)

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._flat(points).log_density(points)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        return self._flat(starts).sample(starts, inv_metric, nuts)

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        if not self._program.declarations(
            "parameters", "transformed parameters", "generated quantities"
        ):
            return [], np.zeros((len(points), 0))
        companion = self._companion(emit_for_outputs(self._program, points.shape[1]))
        padded = points if points.shape[1] else np.zeros((len(points), 1))
        names, values = companion.outputs(padded, earlier)
        return [name.removeprefix(f"{self._program.prefix}copy_") for name in names], values

    def _flat(self, points: Array) -> CompiledModel:
        if not self._first_point.size:
            self._first_point = points[:2]
        return self._verified_flat

    @cached_property
    def _verified_flat(self) -> CompiledModel:
        points = self._first_point
        flat = self._companion(
            emit_for_sampling(self._program, Decoder("identity", points.shape[1], {}))
        )
        if not same_density(self._own_density, points, flat.log_density(points)):
            raise AestanError(
                f"aestan's rewrite of {self._program.source.name} has another density than the "
                "program itself. Use --engine embedded, and please report this."
            )
        return flat

    def _own_density(self, points: Array) -> tuple[Array, Array]:
        table = np.full((len(points), 1 + points.shape[1]), np.nan)
        with self._own.scratch() as folder:
            given, found = folder / "in.json", folder / "out.csv"
            method = ["method=log_prob", f"unconstrained_params={given}", "jacobian=1"]
            for row, point in enumerate(points):
                given.write_bytes(Payload("").plus({"params_r": point}).json())
                if not self._own.run([self._own.command(method, found)])[0].status:
                    table[row] = read_csv(found)[1][0]
        return table[:, 0], table[:, 1:]

    def _companion(self, emitted: Emitted) -> CompiledModel:
        program = Program(Source(emitted.text), is_emitted=True)
        return CompiledModel(self._engine, program, self._data.plus(emitted.data), self._seed)
