"""A program and its data in stanli, as seen from outside the engine's process."""

import re
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import (
    DEFAULT_MODE,
    Chains,
    EngineCrashed,
    Failures,
    Mode,
    Nuts,
    StanliError,
)
from aestan.engines.inits import free_stochastic
from aestan.engines.messages import CRASHED, NOT_FINITE
from aestan.engines.payload import Payload
from aestan.engines.stanli_process import borrowed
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


class Native:
    """Raises StanliError with stanli's own words."""

    def __init__(
        self, program: Program, data: Payload, seed: int, mode: Mode = DEFAULT_MODE
    ) -> None:
        self._program, self._data, self._seed, self.mode = program, data, seed, mode
        self._portable = _portable(program)
        try:
            text = _beyond_o1(self._portable) if NO_O1 in mode.switches else self._portable.text
            self._mir = compiled(text, mode.fast_math)
            self.dimension, self.names, self.threads, self.warnings = self._call("description")
        except EngineCrashed:  # as a refusal, it is traced to its line
            raise StanliError(CRASHED) from None
        cause = _NO_OUTPUTS.search(self.warnings)
        self.probe_failure = cause[1] if cause else ""  # if so, it has only the parameters to give

    @cached_property
    def prices(self) -> tuple[float, float]:
        """The predicted seconds of a gradient, and of a load."""
        return self._call("prices")

    def log_density(self, points: Array, gradients: bool) -> tuple[Array, Array, Failures]:
        density, gradient, failures = self._call("log_density", points, gradients)
        return density, gradient if gradients else np.empty(points.shape), failures

    def outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        """A row that fails is all NaN."""
        return self._call("outputs", points, earlier)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        return self._call("sample", starts, inv_metric, nuts)

    def objection(self, point: Array) -> str | None:
        """Ask the sampler: its test is the strictest, and it needs no bridge to give the text."""
        try:
            if point.size:
                nuts = Nuts(1, 1, step_size=1e-300, max_depth=1)
                self.sample(point[None], np.ones((1, len(point))), nuts)
        except StanliError as error:
            return str(error).partition("error: ")[2] or NOT_FINITE
        return None

    def parameters(self, point: Array) -> tuple[list[str], Array]:
        return self._call("parameter_names"), self.constrained(point)

    def constrained(self, point: Array) -> Array:
        return self._call("parameters", point)

    def unconstrained(self, values: Mapping[str, Any]) -> Array:
        """`values` has every parameter that is not empty."""
        names = [found.name for found in self._portable.declarations("parameters")]
        whole = {name: values.get(name, []) for name in names}
        for found in self._program.declarations("parameters"):
            if found.name in values.keys() - names:  # `portable` has put a free vector in its place
                free = free_stochastic(found.type, values[found.name])
                whole[f"{self._program.prefix}free_{found.name}"] = free
        point = self._call("unconstrain", Payload("").plus(whole).json())
        if not np.isfinite(point).all():
            raise StanliError("a value is not strictly inside its constraint")
        return point

    def _call(self, method: str, *arguments: object) -> Any:
        """A method of the `Runner` in the engine's process."""
        with borrowed() as process:
            if not process.holds(self):
                process.load(self, self._mir, self._data.json(), self._seed, self.mode)
            return process.ask("call", id(self), method, *arguments)
