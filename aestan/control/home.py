"""The home chains: Stan's NUTS in the model's own coordinates, each from its own initial values.

They give the first pre-samples, measure what plain Stan would cost, witness other modes, and are
the last resort. An optimiser would arrive sooner, but in one mode, which would blind R-hat.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common import meter
from aestan.common.arrays import Array, generator
from aestan.common.settings import Settings
from aestan.engines.base import DIVERGENT_ENERGY, DIVERGING, LP, ChainDied
from aestan.sampling import cost
from aestan.sampling.plan import STAN_WARMUP
from aestan.sampling.target import Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

EASY_STEPS = 15  # gradients per iteration of Stan, where it has no trouble

# (iterations per chain, tree depth), each time followed by new scales.
_WINDOWS = (
    (8, 4),
    (10, 5),
    (12, 5),
    (15, 6),
    (19, 6),
    (25, 7),
    (30, 7),
    (40, 8),
    (50, 8),
    (60, 9),
    (20, 10),
)
_STRAY = 50.0  # in log mass, beyond ten per parameter, since that mass is so rough
_FIRST_STEP, _NUDGE = 0.25, 1e-9
_SLIDES, _WEIGHED_EVERY = 1000, 5  # steps
_PATIENCE = 30  # weighings


@dataclass(frozen=True)
class Window:
    """One piece of their burn-in. All but `home` leaves out any chain that lags far behind."""

    home: Walk
    walk: Walk  # for a trial to go on from, with copies in the place of those chains
    samples: Presamples
    draws: Array  # the same, as (chains, draws, u)
    depth: int
    has_arrived: bool
    dropped: Array  # the draws of the chains that were left behind
    seconds: float  # of all windows so far

    @property
    def every_chain(self) -> Array:
        return np.concatenate([self.draws, self.dropped])


def plain_seconds(target: Target, settings: Settings, window: Window) -> float:
    """Predict a whole run of plain Stan, from the home chains' steps per iteration."""
    steps = max(window.home.steps, EASY_STEPS * (not window.has_arrived))
    gradients = settings.chains * stan_iterations(settings) * steps
    return float(gradients * cost.gradient_seconds(target.unreduced()))


def stan_iterations(settings: Settings) -> int:
    warmup = STAN_WARMUP if settings.warmup is None else settings.warmup
    return warmup + settings.expected_transitions


def burn_in(target: Target, starts: Array, settings: Settings) -> Iterator[Window]:
    """Run ever longer and deeper windows. The chains have arrived once their densities rest."""
    model, seconds = target.base.model, 0.0
    walk = Walk(starts, _first_metric(target.gradients(starts)), np.full(len(starts), _FIRST_STEP))
    level, diverged = np.full(len(starts), np.nan), np.zeros(len(starts))
    for iterations, depth in _WINDOWS:
        began = meter.spent()
        for chain in np.flatnonzero(diverged > 0.5):
            _slide(target, walk, int(chain))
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
        has_arrived = bool((np.abs(density - level) < 2 * np.sqrt(target.dimension / 2) + 2).all())
        # A chain that has come to rest where there is no mass would spoil all that is learned.
        # For a normal, each value's width is about one over the size of its gradient.
        mass = density - np.log(np.fmax(np.abs(gradients).mean(axis=1), 1)).sum(axis=1)
        kept = np.flatnonzero(mass >= mass.max() - _STRAY - 10 * target.dimension)
        samples = Presamples(by_time(chains.points[kept]), by_time(gradients[kept]))
        going_on = walk.of_chains(np.resize(kept, len(starts)))
        dropped = np.delete(chains.points, kept, axis=0)
        seconds += meter.spent() - began
        own = samples, chains.points[kept], depth, has_arrived, dropped, seconds
        yield Window(replace(walk), going_on, *own)
        level, diverged = density, chains.stats[..., DIVERGING].mean(axis=1)


def _slide(target: Target, walk: Walk, chain: int) -> None:
    """Moves a chain off a wall at which its trajectories diverge, if that gains much mass.

    The climb itself would go on down the neck of any funnel. So the chain takes the first point
    that is within D/2 of the heaviest, as a typical draw is of its peak.
    """
    rng, nudges = (generator(walk.stream, name, chain) for name in ("slide", "nudge"))
    climb, masses, places = _climb(target, walk.points[chain], rng), list[float](), []
    for point, height, slope in islice(climb, 0, _SLIDES, _WEIGHED_EVERY):
        masses.append(height + _log_volume(target, point, slope, nudges))
        places.append((point, slope))
        if len(masses) > _PATIENCE and max(masses) < max(masses[:-_PATIENCE]) + DIVERGENT_ENERGY:
            break
    if masses and max(masses) > masses[0] + DIVERGENT_ENERGY:
        point, slope = places[np.argmax(np.array(masses) >= max(masses) - target.dimension / 2)]
        walk.points, walk.inv_metric, walk.step_size = (
            one.copy() for one in (walk.points, walk.inv_metric, walk.step_size)
        )
        walk.points[chain], walk.inv_metric[chain] = point, _first_metric(slope)
        walk.step_size[chain] = _FIRST_STEP


def _climb(
    target: Target, point: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, float, Array]]:
    """The point, its log density and its gradient, after each of endless steps uphill."""
    (height,), (slope,) = target.probe(point[None])
    strides = np.full(len(point), _FIRST_STEP)
    while True:
        yield point, height, slope
        # Each value has its own stride. Half stay, so that one at an edge cannot hold the others.
        moves = np.sign(slope) * (rng.random(len(point)) < 0.5)
        (reached,), (onward,) = target.probe((point + strides * moves)[None])
        if not (np.isfinite(reached) and np.isfinite(onward).all()):
            strides[moves != 0] *= 0.7
            continue
        is_higher, is_past = reached > height, moves * onward < 0
        if is_higher:
            point, height, slope = point + strides * moves, reached, onward
        strides[moves != 0] *= np.where(is_past, 0.5, 2 if is_higher else 1)[moves != 0]


def _log_volume(target: Target, point: Array, slope: Array, rng: np.random.Generator) -> float:
    """The sum of the values' log widths, each at most one, from the curvature along one nudge."""
    nudge = _NUDGE * rng.standard_normal(len(point)) * np.maximum(np.abs(point), 1)
    curvature = np.abs((target.probe((point + nudge)[None])[1][0] - slope) / nudge)
    return float(-np.log(np.maximum(curvature[np.isfinite(curvature)], 1)).sum() / 2)


def _first_metric(gradients: Array) -> Array:
    return 1 / np.clip(np.abs(gradients), 1, 1e20)


def by_time(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, values.shape[2])
