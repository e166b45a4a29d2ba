"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.autoencoder.misfit import Presamples, balanced_scale, misfit_in
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.engines.base import LP, ChainDied
from aestan.learning.stacks import diagonal_coordinates, full_coordinates
from aestan.sampling.target import BadRewrite, Loaded, Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

# (iterations per chain, tree depth), each time followed by new scales.
_WINDOWS = ((8, 4), (10, 5), (12, 5), (15, 6), (19, 6), (25, 7), (30, 7), (40, 8), (50, 8), (60, 9))
# Draws over all chains, each time followed by new coordinates.
_ROUNDS = (120, 240, 400, 480, 600)
_FIRST_DEPTH = 6
_FLAT = 0.75  # a held-out misfit above this share of the last one has stopped falling
_GAUSSIAN = 0.05  # a misfit per dimension below this leaves nothing to learn
_MIXED, _SETTLED = 1.3, 1.5  # R-hat within a round: to stop early, and to be of use at all


@dataclass(frozen=True)
class Presampled:
    samples: Presamples
    ends: Array  # of the chains, in u
    step_size: float  # in the last coordinates
    steps: float  # per draw, in the last round
    settled: bool
    can_rotate: bool


def presample(
    target: Target,
    starts: Array,
    settings: Settings,
    notes: list[str],
    advance: Callable[[int], None],
) -> Presampled:
    walk, samples = _find_the_mass(target, starts, settings, advance)
    fewest = 3 * min(_wanted_size(target, settings), target.dimension)
    coordinates = diagonal_coordinates(samples)
    previous, can_rotate, depth = None, True, _FIRST_DEPTH
    last_misfit = last_rhat = np.inf
    for number, total in enumerate(_ROUNDS):
        if number:
            coordinates = (
                full_coordinates(target, samples) if can_rotate else diagonal_coordinates(samples)
            )
        try:
            loaded = _move_to(target, coordinates, walk)
        except BadRewrite as error:
            notes.append(f"The rotated program was dropped, which costs only speed: {error}.")
            can_rotate, coordinates = False, diagonal_coordinates(samples)
            loaded = _move_to(target, coordinates, walk)
        points, stats = _round(loaded, walk, total, min(depth, settings.max_depth), settings)
        advance(total)
        fresh = _with_gradients(target, points)
        samples, previous = (previous.followed_by(fresh) if previous else fresh), fresh

        misfit = misfit_in(coordinates, fresh)
        rhat = _rhat(np.concatenate([points, stats[..., LP, None]], axis=2)).max()
        flat = misfit > _FLAT * last_misfit or misfit < _GAUSSIAN * target.dimension
        stalled = number >= 2 and rhat > max(_SETTLED, 0.9 * last_rhat)
        if stalled or (rhat < _MIXED and flat and len(samples) >= fewest):
            break
        last_misfit, last_rhat = misfit, rhat
        depth += 0 if rhat < _MIXED else 2 if rhat < 2 else 3
    step_size = float(np.median(walk.step_size))
    return Presampled(
        samples, walk.points, step_size, walk.steps, bool(rhat < _SETTLED), can_rotate
    )


def _wanted_size(target: Target, settings: Settings) -> int:
    return settings.latent or (target.witnesses.shape[1] // 10 if settings.approximate else 0)


def _move_to(target: Target, coordinates: Coordinates, walk: Walk) -> Loaded:
    """Take a walk from u into the coordinates. With no axes they are only a metric."""
    loaded = target.load(target.full_chart(coordinates), walk.points)
    walk.points = loaded.encode(walk.points)
    metric = np.ones_like(coordinates.scale) if coordinates.rank else coordinates.scale**2
    walk.inv_metric = np.tile(metric, (len(walk.points), 1))
    return loaded


def _find_the_mass(
    target: Target, starts: Array, settings: Settings, advance: Callable[[int], None]
) -> tuple[Walk, Presamples]:
    """Each chain alone, from its own start, until its density stops changing.

    An optimiser would be quicker, but would put all chains in one mode and blind R-hat.
    """
    model = target.base.model
    inv_metric = 1 / np.clip(np.abs(model.log_density(starts)[1]), 1, 1e20)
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
        advance(iterations * len(starts))
        gradients = model.log_density(np.concatenate(chains.points))[1].reshape(chains.points.shape)
        walk.inv_metric = balanced_scale(chains.points, gradients, np.sqrt(walk.inv_metric)) ** 2
        density = chains.stats[..., LP].mean(axis=1)
        if (np.abs(density - level) < 2 * np.sqrt(target.dimension / 2) + 2).all():
            break
        level = density
    walk.share_step_size()
    return walk, Presamples(_by_time(chains.points), _by_time(gradients))


def _round(
    loaded: Loaded, walk: Walk, total: int, depth: int, settings: Settings
) -> tuple[Array, Array]:
    """Draws in u and their statistics. The walk is back in u afterwards."""
    draws = max(20, total // len(walk.points))
    blocks = [walk.find_step_size(loaded.model, depth, settings.adapt_delta)]
    blocks += [walk.tune(loaded.model, n, depth, settings.adapt_delta) for n in (6, draws - 10)]
    walk.points = loaded.decode(walk.points)
    points = loaded.decode(np.concatenate([block.points for block in blocks], axis=1))
    return points, np.concatenate([block.stats for block in blocks], axis=1)


def _with_gradients(target: Target, points: Array) -> Presamples:
    flat = _by_time(points)
    gradients = target.base.model.log_density(flat)[1]
    valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[valid], gradients[valid])


def _by_time(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, values.shape[2])


def _rhat(draws: Array) -> Array:
    """Plain split R-hat: enough to tell whether chains have met."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        ratio = split.mean(axis=1).var(axis=0, ddof=1) / split.var(axis=1, ddof=1).mean(axis=0)
        return np.sqrt(1 + np.where(np.isnan(ratio), np.inf, ratio))
