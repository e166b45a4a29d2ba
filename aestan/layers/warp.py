"""Skew and heavy or light tails, value by value."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, HeadLayer


@dataclass(frozen=True)
class Warp(HeadLayer):
    """y = sinh(skew + tails·asinh(x)), the sinh-arcsinh map of Jones and Pewsey (2009)."""

    kind, stored_as, output = "warp", ("skew", "tails"), "warped"

    skew: Array
    tails: Array

    @property
    def size(self) -> int:
        return len(self.skew)

    def _decode(self, x: Array) -> Array:
        return np.sinh(self.skew + self.tails * np.arcsinh(x))

    def _encode(self, y: Array) -> Array:
        return np.sinh((np.arcsinh(y) - self.skew) / self.tails)

    def log_jacobian(self, x: Array) -> Array:
        x = x[..., : self.size]
        return np.log((1 + self._decode(x) ** 2) / (1 + x**2)).sum(axis=-1) / 2

    def _pull(self, x: Array, gradients: Array) -> Array:
        y = self._decode(x)
        slope = self.tails * np.sqrt((1 + y**2) / (1 + x**2))
        return (gradients + y / (1 + y**2)) * slope - x / (1 + x**2)

    def weights(self) -> dict[str, Array]:
        return {"skew": self.skew, "tails": self.tails}

    def price(self) -> float:
        return 3 * PER_VALUE * len(self.skew)
