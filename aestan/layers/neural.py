"""Means and scales that are any smooth function of a few shared values."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, HeadLayer


@dataclass(frozen=True)
class Neural(HeadLayer):
    """y = shift·h + x·exp(rates·h), with the hidden units h = tanh(bias + inward·x[shared]).

    The rows of the shared values are zero in `shift` and `rates`, so the map is triangular.
    """

    kind, output = "neural", "bent"
    summary = "a network trained by Keras follows the shared parameters"
    stored_as = ("shared", "inward", "bias", "shift", "rates")

    shared: Array
    inward: Array
    bias: Array
    shift: Array
    rates: Array

    @property
    def size(self) -> int:
        return len(self.shift)

    def _decode(self, x: Array) -> Array:
        hidden = self._hidden(x)
        return hidden @ self.shift.T + x * np.exp(hidden @ self.rates.T)

    def _encode(self, y: Array) -> Array:
        hidden = self._hidden(y)
        return (y - hidden @ self.shift.T) * np.exp(-hidden @ self.rates.T)

    def log_jacobian(self, x: Array) -> Array:
        return self._hidden(x) @ self.rates.sum(axis=0)

    def _pull(self, x: Array, gradients: Array) -> Array:
        hidden = self._hidden(x)
        pulled = gradients * np.exp(hidden @ self.rates.T)
        by_hidden = gradients @ self.shift + (1 + x * pulled) @ self.rates
        pulled[..., self.shared] += (by_hidden * (1 - hidden**2)) @ self.inward
        return pulled

    def weights(self) -> dict[str, Array]:
        own = {"inward": self.inward, "bias": self.bias, "shift": self.shift, "rates": self.rates}
        return own | {"shared": self.shared + 1, "total_rates": self.rates.sum(axis=0)}

    def price(self) -> float:
        return PER_VALUE * len(self.shift) + 2 * PER_PRODUCT * self.shift.size

    def _hidden(self, x: Array) -> Array:
        return np.tanh(self.bias + x[..., self.shared] @ self.inward.T)
