"""Values that are independent Gaussians, given a few shared ones.

Each precision is a sum of terms, and each term a power of the shared scales. That is the exact
form of Gaussian group effects, so it holds however deep their funnel is.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.funnel import Funnel
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, Layer


@dataclass(frozen=True)
class Conditional(Layer):
    """y = centre + h/λ + x/√λ, with t = x[shared], w = exp(powers·t) and λ = precisions·w.

    h = pulls·f, where f[i] = w[terms[i]]·(t, 1)[factors[i]]. A shared value has λ = 1 and h = 0.
    """

    kind, output, summary = "conditional", "conditioned", Funnel.summary
    stored_as = ("centre", "shared", "powers", "precisions", "pulls", "terms", "factors")

    centre: Array
    shared: Array
    powers: Array
    precisions: Array
    pulls: Array
    terms: Array
    factors: Array

    def decode(self, x: Array) -> Array:
        mean, sd = self._gaussian(x)
        return self.centre + mean + sd * x

    def encode(self, y: Array) -> Array:
        mean, sd = self._gaussian(y - self.centre)
        return (y - self.centre - mean) / sd

    def log_jacobian(self, x: Array) -> Array:
        return -np.log(self._given(x)[0] @ self.precisions.T).sum(axis=-1) / 2

    def pull(self, x: Array, gradients: Array) -> Array:
        (w, t), (mean, sd) = self._given(x), self._gaussian(x)
        by_precision = -(gradients * (mean + sd * x / 2) + 0.5) * sd**2
        by_log_w = (by_precision @ self.precisions) * w
        by_factor = ((gradients * sd**2) @ self.pulls) * w[..., self.terms]
        pulled = gradients * sd
        pulled[..., self.shared] += (
            by_log_w @ self.powers
            + (by_factor * t[..., self.factors]) @ self.powers[self.terms]
            + by_factor @ np.eye(t.shape[-1])[self.factors, :-1]
        )
        return pulled

    def weights(self) -> dict[str, Array]:
        if (
            not self.pulls.size
            and (self.precisions.max(axis=1) == self.precisions.sum(axis=1)).all()
        ):
            return self._as_rescaling()
        own = {"shared": self.shared + 1, "powers": self.powers, "precisions": self.precisions}
        mean = {"pulls": self.pulls, "terms": self.terms + 1, "factors": self.factors + 1}
        return {"centre": self.centre} | own | (mean if self.pulls.size else {})

    def price(self) -> float:
        products = self.precisions.size + self.pulls.size
        return 1.5 * PER_VALUE * len(self.centre) + PER_PRODUCT * products

    def _as_rescaling(self) -> dict[str, Array]:
        """With one term per value, no value needs a root or a logarithm of its own."""
        terms, rates = self.precisions.argmax(axis=1), -self.powers / 2
        return {
            "centre": self.centre,
            "shared": self.shared + 1,
            "rates": rates,
            "terms": terms + 1,
            "sd": self.precisions.max(axis=1) ** -0.5,
            "total_rates": rates[terms].sum(axis=0),
        }

    def _given(self, x: Array) -> tuple[Array, Array]:
        """w and (t, 1)."""
        t = x[..., self.shared]
        return np.exp(t @ self.powers.T), np.concatenate([t, np.ones((*t.shape[:-1], 1))], -1)

    def _gaussian(self, x: Array) -> tuple[Array, Array]:
        w, t = self._given(x)
        precision = w @ self.precisions.T
        h = (w[..., self.terms] * t[..., self.factors]) @ self.pulls.T
        return h / precision, 1 / np.sqrt(precision)
