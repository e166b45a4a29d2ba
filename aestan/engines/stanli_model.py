"""A program and its data in stanli, as seen from outside the engine's process."""

import re
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import (
    DEFAULT_MODE,
    EngineCrashed,
    Mode,
    NativeError,
    Nuts,
)
from aestan.engines.engine_process import borrowed
from aestan.engines.inits import free_stochastic
from aestan.engines.messages import CRASHED, NOT_FINITE
from aestan.engines.native import Remote
from aestan.engines.payload import Payload
from aestan.engines.prices import Prices
from aestan.stan.columns import as_variables
from aestan.stan.portable import portable
from aestan.stan.portable.reading import adding_functions
from aestan.stan.program import Program
from aestan.stan.syntax import edited

NO_O1 = "NO_O1=1"  # a switch of our own
_DEPTH, _STATEMENTS = 50, 400  # their product passes a limit of 20,000
_NO_OUTPUTS = re.compile(r"probe point \((.*)\), so transformed parameters", re.S)


@cache
def version() -> str:
    with borrowed() as process:
        return str(process.ask("version"))


@lru_cache(maxsize=16)
def compiled(text: str, fast_math: bool = False) -> bytes:
    """stanc's intermediate form of a program without includes."""
    with borrowed() as process:
        return bytes(process.ask("compile", text, fast_math))


@lru_cache(maxsize=4)
def _portable(program: Program) -> Program:
    """One program is loaded in several modes, and rewriting it can take longer than a load."""
    return portable(program)


def _beyond_o1(program: Program) -> str:
    """stanli skips stanc's optimiser only for a program with many statements nested deeply."""
    function = f"void {program.prefix}deep() {{ {'if (1) ' * _DEPTH}{{ {';' * _STATEMENTS} }} }}"
    return edited(program.text, [adding_functions(program, function)])


class Native(Remote):
    """Where its outputs fail, the whole row is NaN."""

    def __init__(
        self, program: Program, data: Payload, seed: int, mode: Mode = DEFAULT_MODE
    ) -> None:
        self._program, self.data, self._seed, self.mode = program, data, seed, mode
        self._portable = _portable(program)
        try:
            text = _beyond_o1(self._portable) if NO_O1 in mode.switches else self._portable.text
            self.mir = compiled(text, mode.fast_math)
            self.dimension, self.names, self.threads, self.warnings = self.call("description")
        except EngineCrashed:  # as a refusal, it is traced to its line
            raise NativeError(CRASHED) from None
        cause = _NO_OUTPUTS.search(self.warnings)
        self.probe_failure = cause[1] if cause else ""  # if so, it has only the parameters to give

    @cached_property
    def prices(self) -> Prices:
        return self.call("prices")

    @property
    def recipe(self) -> tuple[object, ...]:
        return "embedded", self.mir, self.data.json(), self._seed, self.mode

    def objection(self, point: Array) -> str | None:
        """Ask the sampler: its test is the strictest, and it needs no bridge to give the text."""
        try:
            if point.size:
                nuts = Nuts(1, 1, step_size=1e-300, max_depth=1)
                self.sample(point[None], np.ones((1, len(point))), nuts)
        except NativeError as error:
            return str(error).partition("error: ")[2] or NOT_FINITE
        return None

    def with_values(self, point: Array, values: Mapping[str, Any]) -> Array:
        return self.unconstrained({**as_variables(*self.parameters(point)), **values})

    def unconstrained(self, values: Mapping[str, Any]) -> Array:
        """`values` has every parameter that is not empty."""
        names = [found.name for found in self._portable.declarations("parameters")]
        whole = {name: values.get(name, []) for name in names}
        for found in self._program.declarations("parameters"):
            if found.name in values.keys() - names:  # `portable` has put a free vector in its place
                free = free_stochastic(found.type, values[found.name])
                whole[f"{self._program.prefix}free_{found.name}"] = free
        return self._unconstrained(whole)
