"""The hidden units of the paper's decoder."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, Layer


@dataclass(frozen=True)
class Tanh(Layer):
    """y = tanh(bias + x). As in the paper it has no Jacobian, so its draws are approximate."""

    kind, stored_as, output = "tanh", ("bias",), "hidden"

    bias: Array

    def decode(self, x: Array) -> Array:
        return np.tanh(self.bias + x)

    def encode(self, y: Array) -> Array:
        return np.arctanh(y) - self.bias

    def pull(self, x: Array, gradients: Array) -> Array:
        return gradients * (1 - self.decode(x) ** 2)

    def weights(self) -> dict[str, Array]:
        return {"bias": self.bias}

    def price(self) -> float:
        return PER_VALUE * len(self.bias)
