"""Linear coordinates from draws: a scale for each value, and the axes that repay their price."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.layers.stack import Stack
from aestan.layers.stretch import axes_price
from aestan.learning import limits
from aestan.sampling import cost
from aestan.sampling.target import Target

_MOST_PAID_AXES = 200
_NORMAL_GAIN = 3.0
_SMALLEST_STRETCH, _WIDTH_NOISE = np.log(1.1), 1.15


def unit_coordinates(size: int) -> Coordinates:
    return Coordinates(np.zeros(size), np.ones(size), np.zeros((size, 0)), np.zeros(0))


def best_coordinates(target: Target, samples: Presamples, later: Stack) -> Coordinates:
    """For `samples` as they are seen behind the `later` layers."""
    train, held_out = samples.split()
    is_free = cost.absorbs_rotation(target) and later.is_linear
    most = len(train) - 1 if is_free else min(len(train) // 2, _MOST_PAID_AXES)
    directions = misfit.closed_form(train, min(target.dimension, most), rounds=0)
    every = misfit.validated(misfit.whitened(directions, train), held_out)
    found = cheapest(target, every, later)
    found = found if found.rank else misfit.diagonal(samples)
    if not later:
        return found
    # A scale's gradient is noisy, which makes it look narrow, and it must still cross its range.
    widths = found.whole().encode(samples.points).std(axis=0)
    return replace(found, scale=found.scale * np.maximum(widths / _WIDTH_NOISE, 1))


def cheapest(target: Target, every: Coordinates, later: Stack) -> Coordinates:
    """With the axes that give the cheapest effective draw."""
    log_stretch, is_free = np.log(every.stretch), cost.absorbs_rotation(target) and later.is_linear
    order = np.argsort(-np.abs(log_stretch), kind="stable")[: None if is_free else _MOST_PAID_AXES]
    size, rotation = target.dimension, axes_price(target.dimension, np.arange(len(order) + 1))
    price = cost.gradient_seconds(target) + later.price() + (0 if is_free else rotation)
    return every.keeping(order[: np.argmin(_steps_by_rank(log_stretch[order], size) * price)])


def stack_and_scale(coordinates: Coordinates, later: Stack) -> tuple[Stack, Array | None]:
    """Scales alone need no emitted program: they become Stan's metric."""
    if coordinates.rank or later:
        return coordinates.whole() + later, None
    return Stack(), coordinates.scale


def normal_gain(misfit: float, size: int) -> float:
    """Return what no trial shows: a normal allows split HMC, and its draws are antithetic."""
    distance = np.nan_to_num(misfit / (limits.GAUSSIAN * size), nan=1e9, posinf=1e9)
    return float(1 + (_NORMAL_GAIN - 1) / (1 + min(distance, 1e9) ** 2))


def safe_step(seen: Presamples) -> float:
    """The longest step that a whole run can take without diverging, from whitened draws.

    A draw's misfit is about the curvature there, and acceptance tells only of the usual one.
    """
    z, g = (own - np.median(own, axis=0) for own in (seen.points, seen.gradients))
    # A heavy tail has a misfit too, but is flatter than a normal.
    sizes = np.nan_to_num(((z + g) ** 2 * (np.abs(g) > np.abs(z))).sum(axis=1), nan=1e12)
    median, upper, rare = np.quantile(sizes, [0.5, 0.75, 0.98])
    # No Gaussian gives more, however stiff: the factor is from the quantiles of χ²(1).
    rough = max(rare - median - 5.7 * (upper - median), 0)
    return float(limits.SAFE_STEP / np.sqrt(1 + rough / limits.ROUGH))


def _steps_by_rank(log_stretch: Array, dimension: int) -> Array:
    """Steps per effective draw grow with the widest axis left and with (Σ precision²)^¼."""
    left = np.append(np.where(np.abs(log_stretch) > _SMALLEST_STRETCH, log_stretch, 0), 0)[::-1]
    widest = np.maximum.accumulate(left)[::-1]
    excess = np.cumsum(np.expm1(-4 * np.clip(left, -50, 0)))[::-1]
    return np.exp(widest) * (dimension + excess) ** 0.25
