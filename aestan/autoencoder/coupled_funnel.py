"""Straightening funnels whose local parameters are tied to each other, as crossed effects are.

Given the shared parameters, the local ones are taken to be jointly Gaussian, with a precision that
is a sum of fixed matrices, each weighted by a power of one scale. That is exact for Gaussian group
effects, however deep the funnel, but each gradient pays for a Cholesky factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.autoencoder.funnel import Hierarchy
from aestan.common.arrays import Array

_MOST_LOCAL = 200
_DIFFERENCE = 1e-3  # in SDs
_FAINTEST_TERM = 1e-3  # as a share of the precision
_WEAKEST = 0.1  # change of a log weight, per SD of its gauge
_RIDGE = 1e-10


@dataclass(frozen=True)
class CoupledFunnel:
    """With c = v − centre and t = c[shared], u[local] = centre + Λ⁻¹h + L⁻ᵀ·c[local].

    Λ = L·Lᵀ = Σ wₖ·precisions[k] and h = Σ wₖ·pulls[k]·(t, 1), where w = exp(powers·t).
    """

    centre: Array
    shared: Array
    powers: Array
    precisions: Array
    pulls: Array

    @cached_property
    def local(self) -> Array:
        return np.setdiff1d(np.arange(len(self.centre)), self.shared)

    def decode(self, v: Array) -> Array:
        def one(c: Array) -> Array:
            root, mean = self._gaussian(c[self.shared])
            return self._with_local(c, mean + np.linalg.solve(root.T, c[self.local]))

        return self.centre + np.apply_along_axis(one, -1, v - self.centre)

    def encode(self, u: Array) -> Array:
        def one(c: Array) -> Array:
            root, mean = self._gaussian(c[self.shared])
            return self._with_local(c, (c[self.local] - mean) @ root)

        return self.centre + np.apply_along_axis(one, -1, u - self.centre)

    def log_jacobian(self, points: Array) -> Array:
        """Of `decode`. The shared parameters are the same in u and v, so either will do."""
        shared = (points - self.centre)[..., self.shared]
        return np.apply_along_axis(lambda t: -np.log(self._root(t).diagonal()).sum(), -1, shared)

    def pull(self, u: Array, gradients: Array) -> Array:
        """The gradient of u's log density, as that of v's."""
        pairs = zip(*(part.reshape(-1, u.shape[-1]) for part in (u, gradients)), strict=True)
        return np.reshape([self._pull(at - self.centre, slope) for at, slope in pairs], u.shape)

    def _pull(self, c: Array, gradient: Array) -> Array:
        t = c[self.shared]
        root, mean = self._gaussian(t)
        inverse, weights = np.linalg.inv(root), np.exp(self.powers @ t)
        white, by_white = (c[self.local] - mean) @ root, inverse @ gradient[self.local]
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
        return np.linalg.cholesky(np.tensordot(np.exp(self.powers @ t), self.precisions, 1))

    def _gaussian(self, t: Array) -> tuple[Array, Array]:
        """L and the mean of the local parameters."""
        root, h = self._root(t), np.exp(self.powers @ t) @ (self.pulls @ np.append(t, 1))
        return root, np.linalg.solve(root.T, np.linalg.solve(root, h))

    def _with_local(self, vector: Array, values: Array) -> Array:
        changed = vector.copy()
        changed[self.local] = values
        return changed


def probed_funnel(
    points: Array, gradients_at: Callable[[Array], Array], hierarchy: Hierarchy
) -> CoupledFunnel | None:
    """By differences of gradients around the draws' centre, which see deeper than the draws do."""
    centre, spread, shared = np.median(points, axis=0), points.std(axis=0), hierarchy.shared
    local = np.setdiff1d(np.arange(len(centre)), shared)
    size, steps = len(local), np.diag(_DIFFERENCE * spread)[np.concatenate([local, shared])]
    if not (0 < size <= _MOST_LOCAL and len(hierarchy.possible_gauges) and (spread > 0).all()):
        return None

    def linearised(at: Array) -> Array:
        """The local gradients' slopes in the local and the shared parameters, then their values."""
        found = gradients_at(np.vstack([at + steps, at - steps, at]))[:, local]
        slopes = (found[: len(steps)] - found[len(steps) : -1]).T / (2 * steps.sum(axis=1))
        return np.column_stack([slopes, found[-1]])

    middle = linearised(centre)
    if not (np.isfinite(middle).all() and (middle.diagonal() < 0).all()):
        return None
    units = np.sqrt(np.outer(middle.diagonal(), middle.diagonal()))
    powers, terms = [np.zeros(len(shared))], []
    for gauge in hierarchy.possible_gauges:
        reach = min(2 * spread[gauge], 1.0)
        move = reach * (np.arange(len(centre)) == gauge)
        down, up = linearised(centre - move) - middle, linearised(centre + move) - middle
        power = _power(down[:, :size] / units, up[:, :size] / units) / reach
        if abs(power) * spread[gauge] > _WEAKEST and np.isfinite(up - down).all():
            powers.append(power * (shared == gauge))
            terms.append((up - down) / (2 * np.sinh(power * reach)))
    if not terms:
        return None
    parts = np.array([middle - sum(terms), *terms])
    pulls = parts[..., size:] * np.append(~np.any(powers, axis=0), 1)  # gauges act through w alone
    precisions = np.array([_positive(-part[:, :size] / units) * units for part in parts])
    return CoupledFunnel(centre, shared, np.array(powers), precisions, pulls)


def _power(down: Array, up: Array) -> float:
    """r, if a matrix changes by A·(e⁻ʳ − 1) and A·(eʳ − 1). Otherwise zero."""
    overlap = -float(np.vdot(down, up))
    if not (np.abs(up - down).max() > _FAINTEST_TERM and overlap > 0):
        return 0.0
    return float(np.log(np.vdot(up, up) / overlap))


def _positive(matrix: Array) -> Array:
    """The nearest matrix that is safely positive definite."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    return (nearest + nearest.T) / 2 + np.diag(_RIDGE * nearest.diagonal() + _RIDGE**2)
