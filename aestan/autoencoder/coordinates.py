"""The coordinates that the default autoencoder learns: a scale each, and a few stretched axes."""

from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder.coupled_funnel import CoupledFunnel
from aestan.autoencoder.funnel import Funnel
from aestan.autoencoder.network import Autoencoder, Network
from aestan.common.arrays import Array

AnyFunnel = Funnel | CoupledFunnel


@dataclass(frozen=True)
class Coordinates:
    """θ = mean + scale·(x + U(stretch − 1)Uᵀx), where U = `axes` is orthonormal, D × d.

    The posterior of x is as near to N(0, I) as the pre-samples could tell. Any `funnel` comes after
    that map; `slice` and `dense` leave it out.
    """

    mean: Array
    scale: Array
    axes: Array
    stretch: Array
    funnel: AnyFunnel | None = None

    @staticmethod
    def diagonal(mean: Array, scale: Array) -> "Coordinates":
        return Coordinates(mean, scale, np.zeros((len(mean), 0)), np.zeros(0))

    @property
    def rank(self) -> int:
        return len(self.stretch)

    def keeping(self, chosen: Array) -> "Coordinates":
        return replace(self, axes=self.axes[:, chosen], stretch=self.stretch[chosen])

    def decode(self, x: Array) -> Array:
        points = self.mean + self.scale * self._stretched(x, self.stretch)
        return self.funnel.decode(points) if self.funnel else points

    def encode(self, points: Array) -> Array:
        points = self.funnel.encode(points) if self.funnel else points
        return self._stretched((points - self.mean) / self.scale, 1 / self.stretch)

    def log_jacobian(self, points: Array) -> Array | float:
        """What the log density of x has more than that of θ, but for a constant."""
        return self.funnel.log_jacobian(points) if self.funnel else 0.0

    def pull(self, points: Array, gradients: Array) -> Array:
        """The gradients of θ's log density at these θ, as those of x's."""
        gradients = self.funnel.pull(points, gradients) if self.funnel else gradients
        return self._stretched(gradients * self.scale, self.stretch)

    def residual(self, x: Array) -> Array:
        """P·x: the part outside the axes."""
        return x - (x @ self.axes) @ self.axes.T

    def slice(self) -> Autoencoder:
        """The axes alone: θ = mean + W·z with W = diag(scale)·U·diag(stretch)."""
        encode = (self.axes / self.stretch).T / self.scale
        decode = self.scale[:, None] * self.axes * self.stretch
        return Autoencoder(Network(encode, -encode @ self.mean), Network(decode, self.mean))

    def dense(self) -> Autoencoder:
        """`encode` and `decode` as D × D matrices."""
        identity = np.eye(len(self.mean))
        encode = self._stretched(identity, 1 / self.stretch) / self.scale
        decode = self.scale[:, None] * self._stretched(identity, self.stretch)
        return Autoencoder(Network(encode, -encode @ self.mean), Network(decode, self.mean))

    def _stretched(self, x: Array, factors: Array) -> Array:
        return x + ((x @ self.axes) * (factors - 1)) @ self.axes.T if self.rank else x
