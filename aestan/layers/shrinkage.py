"""Coefficients that each have a scale of their own, as under a horseshoe prior."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, Layer


@dataclass(frozen=True)
class Shrinkage(Layer):
    """The standard normal factors, at `own`, get their Gaussian given their scales w.

    y = (x + pulls·d·w/root)/root, where root² = 1 + precision·d·w². With (g, s, d) the exponentials
    of rates·(x[shared], 1), w⁻² = g·exp(−2·x[partners]·powers) + s·slab. Others pass through.
    """

    kind, output = "shrinkage", "shrunk"
    summary = "each coefficient follows its own scale"
    stored_as = ("own", "partners", "powers", "shared", "rates", "slab", "precision", "pulls")

    own: Array
    partners: Array  # (own, powers)
    powers: Array
    shared: Array
    rates: Array
    slab: Array
    precision: Array
    pulls: Array

    def decode(self, x: Array) -> Array:
        y, (mean, root) = x.copy(), self._gaussian(x)
        y[..., self.own] = mean + x[..., self.own] / root
        return y

    def encode(self, y: Array) -> Array:
        x, (mean, root) = y.copy(), self._gaussian(y)
        x[..., self.own] = (y[..., self.own] - mean) * root
        return x

    def log_jacobian(self, x: Array) -> Array:
        return -np.log(self._gaussian(x)[1]).sum(axis=-1)

    def pull(self, x: Array, gradients: Array) -> Array:
        (spike, slab, _), (mean, root) = self.terms(x), self._gaussian(x)
        slope, pulled = gradients[..., self.own], gradients.copy()
        by_mean = slope * mean
        by_data = -(by_mean + (slope * x[..., self.own] / root + 1) / 2) * (1 - root**-2)
        by_prior = -(by_mean / 2 + by_data) / (spike + slab)
        by_logs = np.stack([by_prior * spike, by_prior * slab, by_mean + by_data], axis=-1)
        pulled[..., self.own] = slope / root
        pulled[..., self.partners] -= 2 * by_logs[..., :1] * self.powers
        pulled[..., self.shared] += by_logs.sum(axis=-2) @ self.rates[:, :-1]
        return pulled

    def weights(self) -> dict[str, Array]:
        indices = {"own": self.own, "partners": self.partners.T.ravel(), "shared": self.shared}
        return {name: values + 1 for name, values in indices.items()} | {
            "powers": -2 * self.powers,
            "rates": self.rates,
            "slab": self.slab,
            "precision": self.precision,
            "pulls": self.pulls,
        }

    def price(self) -> float:
        return 3 * PER_VALUE * len(self.own)

    def terms(self, x: Array) -> tuple[Array, Array, Array]:
        """The two terms of w⁻², and d."""
        logs = x[..., self.shared] @ self.rates[:, :-1].T + self.rates[:, -1]
        spike, slab, data = np.split(np.exp(logs), 3, axis=-1)
        return spike * np.exp(-2 * x[..., self.partners] @ self.powers), slab * self.slab, data

    def _gaussian(self, x: Array) -> tuple[Array, Array]:
        spike, slab, data = self.terms(x)
        variance = 1 / (spike + slab)
        square = 1 + self.precision * data * variance
        return self.pulls * data * np.sqrt(variance) / square, np.sqrt(square)
