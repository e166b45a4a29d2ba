"""Exact marginal posteriors, from closed forms and from quadrature in one or two dimensions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, ndtr, softmax

from aestan.common.arrays import Array

TAIL = 0.01
_NEGLIGIBLE = 18  # in log density, below the peak
_FINE = 4001


@dataclass(frozen=True)
class Exact:
    """One entry per column. `low` and `high` are the 1% and 99% quantiles."""

    mean: Array
    sd: Array
    kurtosis: Array  # infinite where the draws' SD has no standard error
    low: Array
    high: Array


def of_distribution(frozen: Any) -> Exact:
    """From a distribution of scipy.stats."""
    mean, variance, excess = frozen.stats("mvk")
    kurtosis = np.where(np.isfinite(excess), excess + 3, np.inf)
    columns = mean, np.sqrt(variance), kurtosis, frozen.ppf(TAIL), frozen.isf(TAIL)
    return Exact(*(np.array(c, float, ndmin=1) for c in np.broadcast_arrays(*columns)))


def of_mixture(weights: Array, means: Array, sds: Array) -> Exact:
    """Of Gaussians: `weights` has the shape (parts,), and the others (parts, columns)."""
    kept = weights > 1e-13 * weights.max()
    weights, means, sds = weights[kept] / weights[kept].sum(), means[kept], sds[kept]
    mean = weights @ means
    gaps = means - mean
    sd = np.sqrt(weights @ (gaps**2 + sds**2))
    gaps, sds = gaps / sd, sds / sd
    kurtosis = weights @ (gaps**4 + 6 * gaps**2 * sds**2 + 3 * sds**4)

    def quantile(share: float) -> Array:
        # By Chebyshev's inequality it lies within 10 SDs of the mean.
        at, step = np.zeros(len(mean)), 5.0
        for _ in range(24):
            at += np.where(weights @ ndtr((at - gaps) / sds) < share, step, -step)
            step /= 2
        return mean + sd * at

    return Exact(mean, sd, kurtosis, quantile(TAIL), quantile(1 - TAIL))


def of_density(
    nodes: Array, log_density: Array, value: Callable[[Array], Array] = np.array
) -> Exact:
    """Of an increasing function `value` of one variable, whose density is smooth on the nodes."""
    fine = np.linspace(nodes[0], nodes[-1], _FINE)
    density = np.exp(CubicSpline(nodes, log_density - log_density.max())(fine))
    density /= np.trapezoid(density, fine)
    values = value(fine)
    mean = np.trapezoid(density * values, fine)
    second, fourth = (np.trapezoid(density * (values - mean) ** k, fine) for k in (2, 4))
    shares = cumulative_trapezoid(density, fine, initial=0)
    low, high = np.interp((TAIL, 1 - TAIL), shares, values)
    return Exact(*np.array([[mean, np.sqrt(second), fourth / second**2, low, high]]).T)


@dataclass(frozen=True)
class Grid:
    """A log density on evenly spaced nodes, with one axis per variable."""

    axes: list[Array]
    log_density: Array

    @property
    def points(self) -> Array:
        return _points(self.axes)

    @property
    def weights(self) -> Array:
        return softmax(self.log_density.ravel())

    def marginal(self, axis: int, value: Callable[[Array], Array] = np.array) -> Exact:
        rows = np.moveaxis(self.log_density, axis, 0).reshape(len(self.axes[axis]), -1)
        return of_density(self.axes[axis], logsumexp(rows, axis=1), value)


def covering(log_density: Callable[[Array], Array], box: Sequence[tuple[float, float]]) -> Grid:
    """A grid over the part of `box` that holds the mass. Points have the shape (n, variables)."""

    def evaluated(nodes: int) -> Grid:
        axes = [np.linspace(low, high, nodes) for low, high in box]
        return Grid(axes, log_density(_points(axes)).reshape([nodes] * len(box)))

    coarse, fine = (200, 400) if len(box) == 1 else (24, 72)
    for _ in range(3):
        grid = evaluated(coarse)
        held = np.nonzero(grid.log_density > grid.log_density.max() - _NEGLIGIBLE)
        box = [
            (axis[max(at.min() - 1, 0)], axis[min(at.max() + 1, coarse - 1)])
            for axis, at in zip(grid.axes, held, strict=True)
        ]
    return evaluated(fine)


def _points(axes: list[Array]) -> Array:
    return np.stack([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")], axis=1)


class Regression:
    """y ~ N(X·β, noise) with β ~ N(location, scale), for each of several settings of the scales.

    `scale` broadcasts to (settings, columns) and `noise` to (settings, rows). The QR of the
    whitened problem is as accurate in any units, where an inverse of XᵀX is not.
    """

    def __init__(self, design: Array, y: Array, noise: Any, scale: Any, location: Any = 0) -> None:
        rows, size = design.shape
        noise, scale = np.atleast_2d(noise), np.atleast_2d(scale)
        settings = max(len(noise), len(scale))
        noise = np.broadcast_to(noise, (settings, rows))
        self._scale = np.broadcast_to(scale, (settings, size))
        self._location = np.broadcast_to(location, size)
        stacked = np.zeros((settings, rows + size, size + 1))
        stacked[:, :rows, :size] = design * self._scale[:, None] / noise[..., None]
        stacked[:, :rows, size] = (y - design @ self._location) / noise
        stacked[:, rows:, :size] = np.eye(size)
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        self._triangle, self._turned = triangle[:, :size, :size], triangle[:, :size, size]
        diagonal = np.abs(np.diagonal(self._triangle, axis1=1, axis2=2))
        log_volume = np.log(diagonal).sum(axis=1) + np.log(noise).sum(axis=1)
        self.log_evidence: Array = -log_volume - triangle[:, size, size] ** 2 / 2

    def exact(self, combinations: Array, weights: Array | None = None) -> Exact:
        """Of combinations·β, mixed over the settings with these weights."""
        root = (combinations * self._scale[:, None]) @ np.linalg.inv(self._triangle)
        means = combinations @ self._location + np.vecdot(root, self._turned[:, None])
        sds = np.linalg.norm(root, axis=2)
        return of_mixture(np.ones(1) if weights is None else weights, means, sds)
