"""Stretching a few directions, and leaving the others as they are."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, Layer

_IN_CACHE, _BEYOND_CACHE = 600_000, 2.5  # entries of the matrix, and times the price of more


def axes_price(size: int, counts: Array | int) -> Array:
    entries = size * np.asarray(counts)
    paid = entries + (_BEYOND_CACHE - 1) * np.maximum(entries - _IN_CACHE, 0)
    return 2 * PER_PRODUCT * paid + (entries > 0) * (5e-7 + 5e-9 * size)


@dataclass(frozen=True)
class Stretch(Layer):
    """y = x + U·(factors − 1)·Uᵀx, where the columns of U = `axes` are orthonormal."""

    kind, stored_as, output, is_linear = "stretch", ("axes", "factors"), "stretched", True

    axes: Array
    factors: Array

    def decode(self, x: Array) -> Array:
        return self._by(self.factors, x)

    def encode(self, y: Array) -> Array:
        return self._by(1 / self.factors, y)

    def pull(self, x: Array, gradients: Array) -> Array:
        return self._by(self.factors, gradients)

    def weights(self) -> dict[str, Array]:
        return {"axes": self.axes, "excess": self.factors - 1}

    def price(self) -> float:
        return float(axes_price(*self.axes.shape))

    def _by(self, factors: Array, x: Array) -> Array:
        return x + ((x @ self.axes) * (factors - 1)) @ self.axes.T
