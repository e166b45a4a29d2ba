"""The small network that gives a triangular layer its coefficients."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.marginal import Marginal

_WIDTH = 4.0  # as in the layer's Stan


@dataclass(frozen=True)
class Hidden:
    """The units of w: t, w itself, the marginal's hinges, and a product for each row of `terms`.

    A row names four factors from these: 1, and for each shared value tanh(w/4) and four functions
    of rate·t. Those are exp, its inverse, tanh and sech, as scales and correlations have them.
    They see t cut to the range from `low` to `high`, so beyond it each output is linear in t.
    """

    marginal: Marginal
    rate: Array
    low: Array
    high: Array
    terms: Array

    def factors(self, w: Array) -> Array:
        angle = self.rate * np.clip(self.marginal.bent(w)[0], self.low, self.high)
        own = np.exp(angle), np.exp(-angle), np.tanh(angle), 1 / np.cosh(angle)
        return np.concatenate([np.ones((*w.shape[:-1], 1)), np.tanh(w / _WIDTH), *own], axis=-1)

    def units(self, w: Array) -> Array:
        hinges = self.marginal.hinges(w)[0].mT.reshape(*w.shape[:-1], self.marginal.bends.size)
        products = self.factors(w)[..., self.terms].prod(axis=-1)
        return np.concatenate([self.marginal.bent(w)[0], w, hinges, products], axis=-1)

    def pull(self, w: Array, by_units: Array) -> Array:
        """For one w in each row."""
        count, (t, slope, _), factors = w.shape[1], self.marginal.bent(w), self.factors(w)
        ends = np.cumsum([count, count, self.marginal.bends.size])
        by_t, by_w, by_hinge, by_product = np.split(by_units, ends, axis=1)
        by_factor, every = np.zeros(factors.shape), np.eye(factors.shape[1])
        for place, own in enumerate(self.terms.T):
            others = factors[:, np.delete(self.terms, place, axis=1)].prod(axis=2)
            by_factor += (by_product * others) @ every[own]
        (bounded, up, down, tanh, sech), (by_bounded, by_up, by_down, by_tanh, by_sech) = (
            np.split(one[:, 1:], 5, axis=1) for one in (factors, by_factor)
        )
        by_angle = by_up * up - by_down * down + (by_tanh * sech - by_sech * tanh) * sech
        by_t = by_t + by_angle * self.rate * (self.low < t) * (t < self.high)
        by_hinge = np.vecdot(by_hinge.reshape(len(w), -1, count).mT, self.marginal.hinges(w)[1])
        return by_w + by_t * slope + by_hinge + by_bounded * (1 - bounded**2) / _WIDTH

    def weights(self) -> dict[str, Array]:
        own = {"rate": self.rate, "low": self.low, "high": self.high}
        places = zip(("first", "second", "third", "fourth"), self.terms.T + 1, strict=True)
        return self.marginal.weights() | own | dict(places)


@dataclass(frozen=True)
class Output:
    """base + loads·code·units. The code has as few rows as the values have ways to change."""

    base: Array
    loads: Array
    code: Array

    def at(self, units: Array) -> Array:
        return self.base + units @ self.code.T @ self.loads.T

    def pull(self, gradients: Array) -> Array:
        return gradients @ self.loads @ self.code

    def weights(self, name: str) -> dict[str, Array]:
        return {name: self.base, f"{name}_loads": self.loads, f"{name}_code": self.code}

    @property
    def products(self) -> int:
        return self.loads.size + self.code.size
