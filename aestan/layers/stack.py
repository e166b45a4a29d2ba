"""A decoder: layers in order, from what Stan samples to the model's parameters."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import Layer

_AT_ONCE = 1_000_000  # values


@dataclass(frozen=True)
class Path:
    """One way through a stack: each layer's input, and the sum of their terms of the log weight."""

    layers: tuple[Layer, ...]
    inputs: list[Array]
    end: Array
    log_factor: Array

    def pull(self, gradients: Array) -> Array:
        """From the gradients of the log density at the end, those at the start."""
        for layer, x in zip(self.layers[::-1], self.inputs[::-1], strict=True):
            gradients = layer.pull(x, gradients)
        return gradients


@dataclass(frozen=True)
class Stack:
    """With no layers, it is the identity."""

    layers: tuple[Layer, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.layers)

    def __add__(self, later: "Stack") -> "Stack":
        return Stack(self.layers + later.layers)

    @property
    def is_linear(self) -> bool:
        return all(layer.is_linear for layer in self.layers)

    def has(self, kind: type[Layer]) -> bool:
        return any(isinstance(layer, kind) for layer in self.layers)

    def leaders(self, shared: Array) -> Array:
        """Which of z the others follow, if these at the end look shared."""
        for layer in self.layers[::-1]:
            shared = layer.leaders(shared)
        return shared

    def price(self) -> float:
        return sum(layer.price() for layer in self.layers)

    def decode(self, z: Array) -> Array:
        for layer in self.layers:
            z = layer.decode(z)
        return z

    def encode(self, points: Array) -> Array:
        for layer in self.layers[::-1]:
            points = layer.encode(points)
        return points

    def push(self, moves: Array) -> Array:
        for layer in self.layers:
            moves = layer.push(moves)
        return moves

    def path(
        self, z: Array, rng: np.random.Generator | None = None, *, proven_only: bool = False
    ) -> Path:
        """With `rng`, dropped directions get noise: all of them, or those proven Gaussian."""
        inputs, log_factor = [], np.zeros(z.shape[:-1])
        for layer in self.layers:
            inputs.append(z)
            if rng is None:
                z, term = layer.decode(z), layer.log_jacobian(z)
            else:
                z, term = layer.propose(z, rng, proven_only)
            log_factor = log_factor + term
        return Path(self.layers, inputs, z, log_factor)

    def ends(self, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The `end` and `log_factor` of many paths, a few at a time to spare memory."""
        if not self:
            return z, np.zeros(z.shape[:-1])
        rows = z.reshape(-1, z.shape[-1])
        end, log_factor = np.empty((len(rows), self.decode(rows[0]).size)), np.empty(len(rows))
        for start in range(0, len(rows), count := max(1, _AT_ONCE // end.shape[1])):
            part = slice(start, start + count)
            path = self.path(rows[part], rng)
            end[part], log_factor[part] = path.end, path.log_factor
        return end.reshape(*z.shape[:-1], -1), log_factor.reshape(z.shape[:-1])
