"""Means and scales that follow a few shared values, as far as draws have shown."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, Layer


@dataclass(frozen=True)
class Funnel(Layer):
    """y = centre + shift·x[shared] + x·exp(rates·tanh(x[gauges]/width))

    The gauges are those shared values that scales follow. The rows of the shared values are zero
    in `shift` and `rates`, so the map is triangular.
    """

    kind, output, summary = "funnel", "funnelled", "local scales follow the shared parameters"
    stored_as = ("centre", "shared", "shift", "gauges", "width", "rates")

    centre: Array
    shared: Array
    shift: Array
    gauges: Array
    width: Array
    rates: Array

    def decode(self, x: Array) -> Array:
        return self.centre + self._mean(x) + x * self._scales(x)

    def encode(self, y: Array) -> Array:
        centred = y - self.centre
        return (centred - self._mean(centred)) / self._scales(centred)

    def log_jacobian(self, x: Array) -> Array:
        return self.levels(x) @ self.rates.sum(axis=0)

    def pull(self, x: Array, gradients: Array) -> Array:
        pulled = gradients * self._scales(x)
        by_level = (1 + x * pulled) @ self.rates
        pulled[..., self.shared] += gradients @ self.shift
        pulled[..., self.gauges] += by_level * (1 - self.levels(x) ** 2) / self.width
        return pulled

    def weights(self) -> dict[str, Array]:
        own = {"centre": self.centre, "shift": self.shift, "width": self.width, "rates": self.rates}
        indices = {"shared": self.shared + 1, "scales": self.gauges + 1}
        return own | indices | {"total_rates": self.rates.sum(axis=0)}

    def price(self) -> float:
        return PER_VALUE * len(self.centre) + PER_PRODUCT * (self.shift.size + self.rates.size)

    def levels(self, x: Array) -> Array:
        return np.tanh(x[..., self.gauges] / self.width)

    def _mean(self, x: Array) -> Array:
        return x[..., self.shared] @ self.shift.T

    def _scales(self, x: Array) -> Array:
        return np.exp(self.levels(x) @ self.rates.T)
