"""Coordinates for a regression with a Gaussian prior, from the SVD of its design.

Write β = location + scale·b, so that b ~ N(0, I) before the data. The likelihood sees only the part
of b in the row space of X·diag(scale). The rest keeps its prior exactly, so Stan need not sample
it. Within the row space, the singular vectors make the design orthogonal and leave the prior as is.
"""

from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.directions import completed
from aestan.autoencoder.network import Network
from aestan.common.arrays import Array


@dataclass(frozen=True)
class Reduction:
    """θ has β from index `start` on. The reduced vector u has Qᵀb there, with Q = `basis`."""

    start: int
    location: Array
    scale: Array
    basis: Array

    @property
    def dropped(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])

    def project(self, points: Array) -> Array:
        before, beta, after = self._parts(points, len(self.basis))
        reduced = ((beta - self.location) / self.scale) @ self.basis
        return np.concatenate([before, reduced, after], axis=-1)

    def pull(self, gradients: Array) -> Array:
        before, beta, after = self._parts(gradients, len(self.basis))
        return np.concatenate([before, (beta * self.scale) @ self.basis, after], axis=-1)

    def lift(self, reduced: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """θ with fresh draws of the dropped directions, and the log density of those draws."""
        before, kept, after = self._parts(reduced, self.basis.shape[1])
        if self.dropped:
            noise = rng.standard_normal((*kept.shape[:-1], len(self.basis)))
            inside = noise @ self.basis
            b = noise + (kept - inside) @ self.basis.T
            density = (np.vecdot(inside, inside) - np.vecdot(noise, noise)) / 2
        else:
            b, density = kept @ self.basis.T, np.zeros(kept.shape[:-1])
        return np.concatenate([before, self.location + self.scale * b, after], axis=-1), density

    def after(self, decode: Network) -> Network:
        """A linear decoder to u, as a decoder to θ."""
        before, kept, after = self._parts(decode.weights.T, self.basis.shape[1])
        weights = np.hstack([before, kept @ self.basis.T * self.scale, after]).T
        before, kept, after = self._parts(decode.bias, self.basis.shape[1])
        beta = self.location + self.scale * (self.basis @ kept)
        return Network(weights, np.concatenate([before, beta, after]))

    def before(self, encode: Network) -> Network:
        """A linear encoder from u, as an encoder from θ."""
        before, kept, after = self._parts(encode.weights, self.basis.shape[1])
        beta = kept @ self.basis.T / self.scale
        return Network(np.hstack([before, beta, after]), encode.bias - beta @ self.location)

    def _parts(self, vectors: Array, size: int) -> list[Array]:
        return np.split(vectors, [self.start, self.start + size], axis=-1)


def row_space(design: Array, at_least: int) -> Array:
    """Right singular vectors up to the rank of the design, and more if `at_least` asks for them."""
    used = np.flatnonzero(design.any(axis=0))
    part = design[:, used]
    if len(part) > 1.5 * len(used):
        part = np.asarray(np.linalg.qr(part, mode="r"))
    _, values, vectors = np.linalg.svd(part, full_matrices=False)
    rank = int((values > values.max(initial=0) * max(design.shape) * np.finfo(float).eps).sum())
    basis = np.zeros((design.shape[1], rank))
    basis[used] = vectors[:rank].T
    return basis if rank >= at_least else completed(basis, at_least)
