"""From a series back to the shocks that a program builds it from."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, Layer


@dataclass(frozen=True)
class Differences(Layer):
    """y[i] = x[i] − Σ cₖ·x[i − k] within `series`, which lists indices. Others pass through.

    c = coefficients·(t, logistic(t), 1) for t = x[shared], which holds any bounded coefficient.
    """

    kind, output = "differences", "shocks"
    stored_as = ("series", "shared", "coefficients")
    summary = "a series is sampled in place of its shocks"

    series: Array
    shared: Array
    coefficients: Array

    def decode(self, x: Array) -> Array:
        y = x.copy()
        for lag, c in self._lags(x):
            y[..., self.series[lag:]] -= c[..., None] * x[..., self.series[:-lag]]
        return y

    def encode(self, y: Array) -> Array:
        x, lags = y.copy(), self._lags(y)
        for number, at in enumerate(self.series):
            for lag, c in lags[:number]:
                x[..., at] += c * x[..., self.series[number - lag]]
        return x

    def pull(self, x: Array, gradients: Array) -> Array:
        pulled, chance = gradients.copy(), _logistic(x[..., self.shared])
        for (lag, c), row in zip(self._lags(x), self.coefficients, strict=True):
            later, (straight, bent) = gradients[..., self.series[lag:]], row[:-1].reshape(2, -1)
            pulled[..., self.series[:-lag]] -= c[..., None] * later
            by_c = -np.vecdot(later, x[..., self.series[:-lag]])[..., None]
            pulled[..., self.shared] += by_c * (straight + bent * chance * (1 - chance))
        return pulled

    def weights(self) -> dict[str, Array]:
        if not len(self.shared):
            return {"series": self.series + 1, "fixed": self.coefficients[:, 0]}
        return {
            "series": self.series + 1,
            "shared": self.shared + 1,
            "coefficients": self.coefficients,
        }

    def price(self) -> float:
        return PER_VALUE / 3 * len(self.series) * len(self.coefficients)

    def _lags(self, x: Array) -> list[tuple[int, Array]]:
        return list(
            enumerate(np.moveaxis(features(x[..., self.shared]) @ self.coefficients.T, -1, 0), 1)
        )


def features(t: Array) -> Array:
    return np.concatenate([t, _logistic(t), np.ones((*t.shape[:-1], 1))], axis=-1)


def _logistic(t: Array) -> Array:
    return (1 + np.tanh(t / 2)) / 2
