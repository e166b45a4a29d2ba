"""Long tails and walls, for a few values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_VALUE, Layer
from aestan.layers.marginal import Marginal


@dataclass(frozen=True)
class Spline(Layer):
    """The values at `own` go through the monotone splines of a `Marginal`. Others pass through."""

    kind, output = "spline", "skewed"
    summary = "skewed parameters are warped"
    stored_as = ("own", "offset", "slope", "bends", "sharpness", "knots")

    own: Array
    offset: Array
    slope: Array
    bends: Array
    sharpness: Array
    knots: Array

    def decode(self, x: Array) -> Array:
        y = x.copy()
        y[..., self.own] = self._marginal.bent(x[..., self.own])[0]
        return y

    def encode(self, y: Array) -> Array:
        x = y.copy()
        x[..., self.own] = self._marginal.straightened(y[..., self.own])
        return x

    def log_jacobian(self, x: Array) -> Array:
        return np.log(self._marginal.bent(x[..., self.own])[1]).sum(axis=-1)

    def pull(self, x: Array, gradients: Array) -> Array:
        pulled, (_, slope, curve) = gradients.copy(), self._marginal.bent(x[..., self.own])
        pulled[..., self.own] = gradients[..., self.own] * slope + curve / slope
        return pulled

    def weights(self) -> dict[str, Array]:
        found = self._marginal.weights()
        del found["shift"], found["root"]
        return found | {"own": self.own + 1}

    def price(self) -> float:
        return PER_VALUE * (50 + 3 * self.bends.size)

    @cached_property
    def _marginal(self) -> Marginal:
        shape = self.offset, self.slope, self.bends, self.sharpness, self.knots
        return Marginal(0 * self.offset, np.eye(len(self.own)), *shape)
