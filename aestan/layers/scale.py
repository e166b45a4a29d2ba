"""A shift and a scale for each value."""

from dataclasses import dataclass

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, Layer


@dataclass(frozen=True)
class Scale(Layer):
    """y = shift + scale·x"""

    kind, stored_as, output, is_linear = "scale", ("shift", "scale"), "scaled", True

    shift: Array
    scale: Array

    def decode(self, x: Array) -> Array:
        return self.shift + self.scale * x

    def encode(self, y: Array) -> Array:
        return (y - self.shift) / self.scale

    def push(self, moves: Array) -> Array:
        return self.scale * moves

    def pull(self, x: Array, gradients: Array) -> Array:
        return self.scale * gradients

    def weights(self) -> dict[str, Array]:
        return {"shift": self.shift, "factors": self.scale}

    def price(self) -> float:
        return PER_VALUE / 8 * len(self.scale)
