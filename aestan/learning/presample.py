"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.engines.base import LP, ChainDied
from aestan.layers.stack import Stack
from aestan.learning.stacks import best_coordinates, stack_and_scale, straightening
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

# (iterations per chain, tree depth), each time followed by new scales.
_WINDOWS = ((8, 4), (10, 5), (12, 5), (15, 6), (19, 6), (25, 7), (30, 7), (40, 8), (50, 8), (60, 9))
# Draws over all chains, each time followed by new coordinates.
_ROUNDS = (120, 240, 400, 480, 600)
_FIRST_DEPTH = 6
_FLAT = 0.75  # a held-out misfit above this share of the last one has stopped falling
_GAUSSIAN = 0.05  # a misfit per dimension below this leaves nothing to learn
_MIXED, _SETTLED = 1.3, 1.5  # R-hat within a round: to stop early, and to be of use at all
_STRAY = 50.0  # in log density, beyond ten per parameter: no volume could make up for it


def presample(
    target: Target, starts: Array, settings: Settings, seen: Callable[[Array], None]
) -> Presampled:
    """`seen` is given each round's draws, as (chains, draws, u)."""
    walk, samples = _find_the_mass(target, starts, settings)
    wanted = settings.latent or target.parameters // 10 * settings.approximate
    previous, depth, last_misfit, last_rhat = None, _FIRST_DEPTH, np.inf, np.inf
    for number, total in enumerate(_ROUNDS):
        later, coordinates = Stack(), misfit.diagonal(samples)
        if number:
            later = straightening(target, samples)
            coordinates = best_coordinates(target, samples.behind(later), later)
        stack, scale = stack_and_scale(coordinates, later)
        points, rhat = _round(target, stack, scale, walk, total, depth, settings)
        seen(points)
        fresh = _with_gradients(target, points)
        samples, previous = (previous.followed_by(fresh) if previous else fresh), fresh

        gap = misfit.misfit_in(coordinates.whole() + later, fresh)
        flat = gap > _FLAT * last_misfit or gap < _GAUSSIAN * target.dimension
        stalled = number >= 2 and rhat > max(_SETTLED, 0.9 * last_rhat)
        enough = len(samples) >= 3 * min(wanted, target.dimension)
        if stalled or (rhat < _MIXED and flat and enough):
            break
        last_misfit, last_rhat = gap, rhat
        depth += 0 if rhat < _MIXED else 2 if rhat < 2 else 3
    return Presampled(
        samples, walk.points, float(np.median(walk.step_size)), walk.steps, rhat < _SETTLED
    )


def _find_the_mass(target: Target, starts: Array, settings: Settings) -> tuple[Walk, Presamples]:
    """Each chain alone, from its own start, until its density stops changing.

    An optimiser would be quicker, but would put all chains in one mode and blind R-hat.
    """
    model = target.base.model
    inv_metric = 1 / np.clip(np.abs(target.gradients(starts)), 1, 1e20)
    walk = Walk(starts, inv_metric, np.full(len(starts), 0.25))
    level = np.full(len(starts), np.nan)
    for iterations, depth in _WINDOWS:
        try:
            chains = walk.warm_up(model, iterations, min(depth, settings.max_depth), 0.7)
        except ChainDied:
            # Scales from far out in a tail can defeat Stan's search for a step size.
            walk = Walk(starts, np.ones(starts.shape), np.ones(len(starts)), walk.stream)
            walk.warm_up(model, METRIC_WARMUP, settings.max_depth, settings.adapt_delta)
            chains = walk.draw(model, iterations, settings.max_depth)
        gradients = target.gradients(np.concatenate(chains.points)).reshape(chains.points.shape)
        walk.inv_metric = balanced_scale(chains.points, gradients, np.sqrt(walk.inv_metric)) ** 2
        density = chains.stats[..., LP].mean(axis=1)
        if (np.abs(density - level) < 2 * np.sqrt(target.dimension / 2) + 2).all():
            break
        level = density
    # A chain that has come to rest far below the others would spoil all that is learned.
    kept = np.flatnonzero(density >= density.max() - _STRAY - 10 * target.dimension)
    walk = walk.of_chains(np.resize(kept, len(starts)))
    return walk, Presamples(_by_time(chains.points[kept]), _by_time(gradients[kept]))


def _round(
    target: Target,
    stack: Stack,
    scale: Array | None,
    walk: Walk,
    total: int,
    depth: int,
    settings: Settings,
) -> tuple[Array, float]:
    """Draws in u, and their largest R-hat. The walk is in u before and after."""
    stack = target.turned(stack, target.dimension)
    walk.points = stack.encode(walk.points)
    walk.inv_metric = np.ones(walk.points.shape) * (1 if scale is None else scale**2)
    model = target.load(stack, walk.points).model
    draws, depth = max(20, total // len(walk.points)), min(depth, settings.max_depth)
    blocks = [walk.find_step_size(model, depth, settings.adapt_delta)]
    blocks += [walk.tune(model, n, depth, settings.adapt_delta) for n in (6, draws - 10)]
    walk.points = stack.decode(walk.points)
    points = stack.decode(np.concatenate([block.points for block in blocks], axis=1))
    density = np.concatenate([block.stats[..., LP, None] for block in blocks], axis=1)
    return points, float(plain_rhat(np.concatenate([points, density], axis=2)).max())


def _with_gradients(target: Target, points: Array) -> Presamples:
    flat = _by_time(points)
    gradients = target.gradients(flat)
    valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[valid], gradients[valid])


def _by_time(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, values.shape[2])
