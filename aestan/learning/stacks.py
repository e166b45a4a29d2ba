"""Learning coordinates for all of u, with as many axes as are worth their price per gradient."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder.coordinates import AnyFunnel, Coordinates
from aestan.autoencoder.coupled_funnel import probed_funnel
from aestan.autoencoder.funnel import Funnel, learned_funnel
from aestan.autoencoder.misfit import (
    Presamples,
    balanced_scale,
    closed_form,
    misfit_in,
    validated,
    whitened,
)
from aestan.common.arrays import Array
from aestan.learning.hierarchy import hierarchy
from aestan.sampling import cost
from aestan.sampling.target import Target

_MOST_PAID_AXES = 200
_FAR_BETTER = 0.7
_SMALLEST_STRETCH = np.log(1.1)


def diagonal_coordinates(samples: Presamples) -> Coordinates:
    scale = balanced_scale(samples.points, samples.gradients)
    return Coordinates.diagonal(samples.points.mean(axis=0), scale)


def find_funnel(target: Target, samples: Presamples) -> Funnel | None:
    if target.reduction:  # its coordinates are no longer the declared ones
        return None
    return learned_funnel(samples.points, samples.gradients, hierarchy(target.problem))


def full_coordinates(target: Target, samples: Presamples) -> Coordinates:
    return _behind(find_funnel(target, samples), target, samples)


def coupled_coordinates(
    target: Target, samples: Presamples, rival: Coordinates
) -> Coordinates | None:
    """With the costly kind of funnel, if that fits the pre-samples far better than `rival` does."""
    if target.reduction:
        return None
    model, parts = target.base.model, hierarchy(target.problem)
    try:
        with np.errstate(all="ignore"):
            funnel = probed_funnel(samples.points, lambda at: model.log_density(at)[1], parts)
            if funnel is None:
                return None
            found, held_out = _behind(funnel, target, samples), samples.split()[1]
            is_better = misfit_in(found, held_out) < _FAR_BETTER * misfit_in(rival, held_out)
    except np.linalg.LinAlgError:  # the weights overflow where the posterior is of another form
        return None
    return found if is_better else None


def _behind(funnel: AnyFunnel | None, target: Target, samples: Presamples) -> Coordinates:
    train, held_out = samples.straightened(funnel).split()
    most = len(train) - 1 if target.reduction else min(len(train) // 2, _MOST_PAID_AXES)
    subspace = closed_form(train, min(target.dimension, most), rounds=0)
    every = validated(whitened(subspace, train), held_out)
    log_stretch = np.log(every.stretch)
    order = np.argsort(-np.abs(log_stretch), kind="stable")
    rank = _best_rank(target, log_stretch[order])
    if funnel:
        return replace(every.keeping(order[: max(rank, 1)]), funnel=funnel)
    return every.keeping(order[:rank]) if rank else diagonal_coordinates(samples)


def _best_rank(target: Target, log_stretch: Array) -> int:
    """Steps per effective draw grow with the widest axis left and with (Σ precision²)^¼."""
    left = np.append(np.where(np.abs(log_stretch) > _SMALLEST_STRETCH, log_stretch, 0), 0)[::-1]
    widest = np.maximum.accumulate(left)[::-1]
    excess = np.cumsum(np.expm1(-4 * np.clip(left, -50, 0)))[::-1]
    steps = np.exp(widest) * (target.dimension + excess) ** 0.25
    ranks = np.arange(len(steps))
    price = cost.gradient_seconds(target) + ranks * cost.axis_seconds(target)
    return int(np.argmin(steps * (price + (ranks > 0) * cost.rotation_seconds(target))))
