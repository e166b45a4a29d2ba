"""Values that are jointly Gaussian, given a few shared ones.

It is exact for crossed Gaussian effects, but each gradient pays for a Cholesky factor.
Nothing learns it any more. Stored fits have it, so it must still run.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.funnel import Funnel
from aestan.layers.layer import PER_PRODUCT, Layer


@dataclass(frozen=True)
class Coupled(Layer):
    """y = centre + x, but y[local] = centre + Λ⁻¹h + L⁻ᵀ·x[local]. With t = x[shared],

    Λ = L·Lᵀ = Σ wₖ·precisions[k] and h = Σ wₖ·pulls[k]·(t, 1), where w = exp(powers·t).
    """

    kind, output, summary = "coupled", "coupled", Funnel.summary
    stored_as = ("centre", "shared", "local", "powers", "precisions", "pulls")

    centre: Array
    shared: Array
    local: Array
    powers: Array
    precisions: Array
    pulls: Array

    def decode(self, x: Array) -> Array:
        def one(c: Array) -> Array:
            root, mean = self._gaussian(c[self.shared])
            return self._with_local(c, mean + np.linalg.solve(root.T, c[self.local]))

        return self.centre + np.apply_along_axis(one, -1, x)

    def encode(self, y: Array) -> Array:
        def one(c: Array) -> Array:
            root, mean = self._gaussian(c[self.shared])
            return self._with_local(c, (c[self.local] - mean) @ root)

        return np.apply_along_axis(one, -1, y - self.centre)

    def log_jacobian(self, x: Array) -> Array:
        shared = x[..., self.shared]
        return np.apply_along_axis(lambda t: -np.log(self._root(t).diagonal()).sum(), -1, shared)

    def pull(self, x: Array, gradients: Array) -> Array:
        pairs = zip(*(part.reshape(-1, x.shape[-1]) for part in (x, gradients)), strict=True)
        return np.reshape([self._pull(at, slope) for at, slope in pairs], x.shape)

    def weights(self) -> dict[str, Array]:
        terms = len(self.powers)
        return {
            "centre": self.centre,
            "shared": self.shared + 1,
            "local": self.local + 1,
            "powers": self.powers,
            # Each term is one column, which Stan's to_matrix reads by columns.
            "precisions": self.precisions.T.reshape(-1, terms),
            "pulls": self.pulls.T.reshape(-1, terms),
        }

    def price(self) -> float:
        return PER_PRODUCT * (len(self.local) ** 3 + 20 * self.precisions.size)

    def _pull(self, x: Array, gradient: Array) -> Array:
        t, white = x[self.shared], x[self.local]
        root, mean = self._gaussian(t)
        inverse, weights = np.linalg.inv(root), np.exp(self.powers @ t)
        by_white = inverse @ gradient[self.local]
        by_h = by_white @ inverse
        # The adjoint of a Cholesky factor keeps the lower triangle and half of the diagonal.
        lower = np.tril(np.outer(white, by_white) + np.eye(len(white)))
        lower -= np.diag(lower.diagonal()) / 2
        by_precision = -inverse.T @ lower @ inverse - np.outer(by_h, mean)
        by_pull = by_h @ self.pulls
        by_weight = np.tensordot(self.precisions, by_precision) + by_pull @ np.append(t, 1)
        pulled = self._with_local(gradient, by_white)
        pulled[self.shared] += weights @ by_pull[:, :-1] + (weights * by_weight) @ self.powers
        return pulled

    def _root(self, t: Array) -> Array:
        try:
            return np.linalg.cholesky(np.tensordot(np.exp(self.powers @ t), self.precisions, 1))
        except np.linalg.LinAlgError:  # Stan rejects such a point
            return np.full(self.precisions.shape[1:], np.nan)

    def _gaussian(self, t: Array) -> tuple[Array, Array]:
        """L and the mean of the local values."""
        root, h = self._root(t), np.exp(self.powers @ t) @ (self.pulls @ np.append(t, 1))
        return root, np.linalg.solve(root.T, np.linalg.solve(root, h))

    def _with_local(self, vector: Array, values: Array) -> Array:
        changed = vector.copy()
        changed[self.local] = values
        return changed
