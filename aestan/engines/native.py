"""A program and its data in an engine's process, as seen from outside."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import Chains, Failures, NativeError, Nuts
from aestan.engines.engine_process import borrowed
from aestan.engines.payload import Payload


class Remote(ABC):
    """Its methods raise NativeError with the engine's own words."""

    library: Path | None = None  # if the program is compiled
    dimension: int
    names: list[str]  # of the outputs

    @property
    @abstractmethod
    def recipe(self) -> tuple[object, ...]:
        """The request that loads the program: its name, and then its arguments."""

    @abstractmethod
    def objection(self, point: Array) -> str | None:
        """Return Stan's message if a chain could not start at the point."""

    @abstractmethod
    def with_values(self, point: Array, values: Mapping[str, Any]) -> Array:
        """Return the point with these constrained values in the place of its own."""

    def log_density(self, points: Array, gradients: bool) -> tuple[Array, Array, Failures]:
        density, gradient, failures = self.call("log_density", points, gradients)
        return density, gradient if gradients else np.empty(points.shape), failures

    def outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        return self.call("outputs", points, earlier)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        return self.call("sample", starts, inv_metric, nuts)

    def parameters(self, point: Array) -> tuple[list[str], Array]:
        return self.call("parameter_names"), self.constrained(point)

    def constrained(self, point: Array) -> Array:
        return self.call("parameters", point)

    def _unconstrained(self, values: Mapping[str, Any], *others: Array) -> Array:
        point = self.call("unconstrain", Payload("").plus(values).json(), *others)
        if not np.isfinite(point).all():
            raise NativeError("a value is not strictly inside its constraint")
        return point

    def call(self, method: str, *arguments: object) -> Any:
        """Call a method of the `Runner` in the engine's process."""
        with borrowed(self.library) as process:
            if not process.holds(self):
                process.load(self, *self.recipe)
            return process.ask("call", id(self), method, *arguments)
