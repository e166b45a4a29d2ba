"""Learning a stack for all of u: layers for its funnels, and the axes that repay their price."""

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT
from aestan.layers.stack import Stack
from aestan.learning.conditioning import independent_effects
from aestan.learning.funnel import learned_funnel
from aestan.learning.hierarchy import hierarchy
from aestan.learning.local_scales import local_scales
from aestan.sampling import cost
from aestan.sampling.target import Target

_MOST_PAID_AXES = 200
_SMALLEST_STRETCH = np.log(1.1)
_BENEFIT_OF_DOUBT = 1.25
_NECK = 0.6  # SD of a log scale
_NEARLY_GAUSSIAN = 0.3  # misfit per value


def straightening(target: Target, samples: Presamples) -> Stack:
    """The layer that best undoes the funnels, if there are any."""
    parts = hierarchy(target)
    with np.errstate(all="ignore"):
        if shrinkage := local_scales(target.probe, samples, parts):
            return shrinkage
        if not (len(parts.possible_gauges) and parts.groups):
            return Stack()
        funnel = learned_funnel(samples.points, samples.gradients, parts)
        learned = Stack((funnel,) if funnel else ())
        probed = independent_effects(target.probe, samples, parts)
        if not probed:
            return learned
        seen = [samples.behind(stack) for stack in (probed, learned)]
        own, rival = (misfit.misfit_in(misfit.diagonal(one).whole(), one) for one in seen)
    # The probed layer holds in the neck too, where no draw has been, if the effects are Gaussian.
    has_neck = (samples.points[:, parts.bounded].std(axis=0) > _NECK).any()
    is_favoured = funnel and (has_neck or own < _NEARLY_GAUSSIAN * target.dimension)
    return probed if own < (_BENEFIT_OF_DOUBT if is_favoured else 1) * rival else learned


def best_coordinates(target: Target, samples: Presamples, later: Stack) -> Coordinates:
    """For `samples` as they are seen behind the `later` layers."""
    train, held_out = samples.split()
    is_free = cost.absorbs_rotation(target) and later.is_linear
    most = len(train) - 1 if is_free else min(len(train) // 2, _MOST_PAID_AXES)
    directions = misfit.closed_form(train, min(target.dimension, most), rounds=0)
    every = misfit.validated(misfit.whitened(directions, train), held_out)
    log_stretch = np.log(every.stretch)
    order = np.argsort(-np.abs(log_stretch), kind="stable")

    ranks, size = np.arange(len(order) + 1), target.dimension
    rotation = ranks * 2 * PER_PRODUCT * size + (ranks > 0) * (5e-7 + 5e-9 * size)
    price = cost.gradient_seconds(target) + later.price() + (0 if is_free else rotation)
    rank = int(np.argmin(_steps_by_rank(log_stretch[order], size) * price))
    return every.keeping(order[:rank]) if rank else misfit.diagonal(samples)


def stack_and_scale(coordinates: Coordinates, later: Stack) -> tuple[Stack, Array | None]:
    """Scales alone need no emitted program: they become Stan's metric."""
    if coordinates.rank or later:
        return coordinates.whole() + later, None
    return Stack(), coordinates.scale


def _steps_by_rank(log_stretch: Array, dimension: int) -> Array:
    """Steps per effective draw grow with the widest axis left and with (Σ precision²)^¼."""
    left = np.append(np.where(np.abs(log_stretch) > _SMALLEST_STRETCH, log_stretch, 0), 0)[::-1]
    widest = np.maximum.accumulate(left)[::-1]
    excess = np.cumsum(np.expm1(-4 * np.clip(left, -50, 0)))[::-1]
    return np.exp(widest) * (dimension + excess) ** 0.25
