"""Sampling some directions only, and taking the others to be Gaussian."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, Layer
from aestan.layers.stack import Stack


@dataclass(frozen=True)
class Subspace(Layer):
    """From index `start` on, y has location + scale·(Q·x + e). Other values pass through.

    The columns of Q = `basis` are orthonormal, and e is noise outside them: zero in Stan, and
    standard normal in `propose`. Unless the program's structure has `proven` that to be e's
    posterior, the draws need the correction.
    """

    kind, output, is_linear = "subspace", "embedded", True
    stored_as = ("start", "location", "scale", "basis", "proven")

    start: int
    location: Array
    scale: Array
    basis: Array
    proven: bool

    @property
    def dropped(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])

    def decode(self, x: Array) -> Array:
        return self._outward(x, self.location)

    def encode(self, y: Array) -> Array:
        before, own, after = self._parts(y, len(self.basis))
        return np.concatenate([before, (own - self.location) / self.scale @ self.basis, after], -1)

    def push(self, moves: Array) -> Array:
        return self._outward(moves, 0.0)

    def pull(self, x: Array, gradients: Array) -> Array:
        before, own, after = self._parts(gradients, len(self.basis))
        return np.concatenate([before, (own * self.scale) @ self.basis, after], axis=-1)

    def propose(
        self, x: Array, rng: np.random.Generator, proven_only: bool
    ) -> tuple[Array, Array | float]:
        if not self.dropped or (proven_only and not self.proven):
            return self.decode(x), 0.0
        noise = self.outside(rng.standard_normal((*x.shape[:-1], len(self.basis))))
        return self._outward(x, self.location + self.scale * noise), np.vecdot(noise, noise) / 2

    def outside(self, standardised: Array) -> Array:
        """The part that is orthogonal to the basis."""
        return standardised - (standardised @ self.basis) @ self.basis.T

    def weights(self) -> dict[str, Array]:
        matrix = self.scale[:, None] * self.basis
        start = {"start": np.array(self.start)}
        return {"location": self.location, "matrix": matrix} | start

    def price(self) -> float:
        return PER_PRODUCT * self.basis.size

    def _outward(self, x: Array, offset: Array | float) -> Array:
        before, own, after = self._parts(x, self.basis.shape[1])
        own = offset + self.scale * (own @ self.basis.T)
        return np.concatenate([before, own, after], -1) if before.size + after.size else own

    def _parts(self, vectors: Array, size: int) -> list[Array]:
        return np.split(vectors, [self.start, self.start + size], axis=-1)


def alone_on(stack: Stack, span: slice) -> Subspace | None:
    """The stack's layer, if it is a single subspace that gives just these values."""
    layer, *others = stack.layers
    if others or not isinstance(layer, Subspace):
        return None
    return layer if slice(layer.start, layer.start + len(layer.basis)) == span else None
