"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.engines.base import LP, ChainDied
from aestan.layers.layer import PER_PRODUCT, PER_VALUE
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import hierarchy
from aestan.learning.joint import joint_effects
from aestan.learning.stacks import best_coordinates, stack_and_scale, straightening
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

# (iterations per chain, tree depth), each time followed by new scales.
_WINDOWS = ((8, 4), (10, 5), (12, 5), (15, 6), (19, 6), (25, 7), (30, 7), (40, 8), (50, 8), (60, 9))
# Draws over all chains, each time followed by new coordinates.
_ROUNDS = (120, 240, 400, 480, 600)
_FIRST_DEPTH = 6
_FLAT = 0.75  # a held-out misfit above this share of the last one has stopped falling
_GAUSSIAN = 0.05  # a misfit per dimension below this leaves nothing to learn
_MIXED, _SETTLED = 1.3, 1.5  # R-hat within a round: to stop early, and to be of use at all
_PROBED_ROUNDS = (120, 240, 400)
_HOPELESS = 1.0  # misfit per value
_MOST_DENSE = 2500
_STRAY = 50.0  # in log density, beyond ten per parameter: no volume could make up for it


@dataclass(frozen=True)
class _Round:
    samples: Presamples
    walk: Walk  # in u
    rhat: float
    misfit: float  # of its draws, in the coordinates that they were drawn in
    price: float  # of one draw


def presample(
    target: Target, starts: Array, settings: Settings, seen: Callable[[Array], None]
) -> Presampled:
    """`seen` is given each round's draws, as (chains, draws, u)."""
    walk, samples = _find_the_mass(target, starts, settings)
    run = partial(_round, target, settings, seen)
    wanted = settings.latent or target.parameters // 10 * settings.approximate
    fewest, depth, may_probe = 3 * min(wanted, target.dimension), _FIRST_DEPTH, True
    last = None
    for number, total in enumerate(_ROUNDS):
        later, coordinates = Stack(), misfit.diagonal(samples)
        if last:
            later = straightening(target, samples)
            coordinates = best_coordinates(target, samples.behind(later), later)
        new = run(coordinates, later, last.walk if last else walk, total, depth)
        samples = last.samples.followed_by(new.samples) if last else new.samples
        if may_probe and _is_worth_probing(target, new, number):
            if found := _probed(target, run, new, fewest):
                return found
            may_probe = False
        flat = new.misfit > _FLAT * (last.misfit if last else np.inf)
        flat |= new.misfit < _GAUSSIAN * target.dimension
        stalled = number >= 2 and last and new.rhat > max(_SETTLED, 0.9 * last.rhat)
        last = new
        if stalled or (new.rhat < _MIXED and flat and len(samples) >= fewest):
            break
        depth += 0 if new.rhat < _MIXED else 2 if new.rhat < 2 else 3
    return _result(new, samples, Stack())


def _is_worth_probing(target: Target, done: _Round, number: int) -> bool:
    """Whether whitened draws would be far cheaper, though each gradient pays for a dense basis."""
    size, plain = target.dimension, cost.gradient_seconds(target)
    if size > _MOST_DENSE or (cost.absorbs_rotation(target) and not len(hierarchy(target).bounded)):
        return False
    dense = plain + size * (PER_PRODUCT * size + 3 * PER_VALUE)
    hoped = (3 * size**0.25 + 1) * dense
    # A few learned axes are far cheaper than a large basis, so those have their turn first.
    # So short a round as the first can look slow by chance.
    if not number and done.misfit < _HOPELESS * size and done.rhat < 2:
        return False
    return _slowness(done) * done.price > (1.5 if number or dense < 3 * plain else 10) * hoped


def _slowness(done: _Round) -> float:
    """Draws per effective draw, roughly: a split chain of 15 such has an R-hat near 1.03."""
    return float(np.clip((done.rhat**2 - 1.25) * 8, 1, 100))


def _probed(
    target: Target, run: Callable[..., _Round], rival: _Round, fewest: int
) -> Presampled | None:
    """Rounds in coordinates from curvature, probed anew as the chains find the centre."""
    last, samples, parts = rival, rival.samples, hierarchy(target)
    for number, total in enumerate(_PROBED_ROUNDS):
        with np.errstate(all="ignore"):
            later, gap = joint_effects(target.probe, samples, parts)
            is_hopeless = gap > max(_HOPELESS, rival.misfit / target.dimension)
            if is_hopeless or not np.isfinite(later.encode(last.walk.points)).all():
                return None
        behind = samples.behind(later)
        coordinates = (
            misfit.diagonal(behind)
            if last.rhat < _SETTLED and number
            else _unit(target, later, behind)
        )
        walk = replace(last.walk, step_size=np.full(len(last.walk.points), target.dimension**-0.25))
        try:
            new = run(coordinates, later, walk, total, _FIRST_DEPTH - 1 + (number > 0))
        except (BadRewrite, ChainDied):
            return None
        samples = last.samples.followed_by(new.samples) if number > 1 else new.samples
        if number and new.rhat < _MIXED and len(samples) >= fewest:
            break
        if number and new.rhat > _SETTLED and new.misfit > _FLAT * last.misfit:
            return None
        last = new
    is_better = _slowness(new) * new.price < _slowness(rival) * rival.price
    return _result(new, samples, later) if new.rhat < _SETTLED and is_better else None


def _unit(target: Target, later: Stack, samples: Presamples) -> Coordinates:
    """For layers that whiten by themselves, before draws tell anything. Gauges need a scale."""
    size, first = target.dimension, later.layers[0]
    scale = np.ones(size)
    if len(gauges := getattr(first, "shared", ())):
        path = later.path(np.vstack([sign * 0.1 * np.eye(size)[gauges] for sign in (1, -1)]))
        up, down = np.split(path.pull(target.probe(path.end)[1])[:, gauges], 2)
        scale[gauges] = np.fmax((down - up).diagonal() / 0.2, 1) ** -0.5
    return Coordinates(np.zeros(size), scale, np.zeros((size, 0)), np.zeros(0))


def _result(last: _Round, samples: Presamples, probed: Stack) -> Presampled:
    walk, step_size = last.walk, float(np.median(last.walk.step_size))
    return Presampled(samples, walk.points, step_size, walk.steps, last.rhat < _SETTLED, probed)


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
    settings: Settings,
    seen: Callable[[Array], None],
    coordinates: Coordinates,
    later: Stack,
    walk: Walk,
    total: int,
    depth: int,
) -> _Round:
    stack, scale = stack_and_scale(coordinates, later)
    stack = target.turned(stack, target.dimension)
    metric = np.ones(walk.points.shape) * (1 if scale is None else scale**2)
    walk = replace(walk, points=stack.encode(walk.points), inv_metric=metric)
    model = target.load(stack, walk.points).model
    draws, depth = max(20, total // len(walk.points)), min(depth, settings.max_depth)
    blocks = [walk.find_step_size(model, depth, settings.adapt_delta)]
    blocks += [walk.tune(model, n, depth, settings.adapt_delta) for n in (6, draws - 10)]
    points = stack.decode(np.concatenate([block.points for block in blocks], axis=1))
    density = np.concatenate([block.stats[..., LP, None] for block in blocks], axis=1)
    seen(points)
    rhat = float(plain_rhat(np.concatenate([points, density], axis=2)).max())
    fresh = _with_gradients(target, points)
    gap = misfit.misfit_in(coordinates.whole() + later, fresh)
    price = walk.steps * (
        cost.gradient_seconds(target)
        + stack.price() * (not stack.is_linear or not cost.absorbs_rotation(target))
    )
    return _Round(fresh, replace(walk, points=points[:, -1]), rhat, gap, price)


def _with_gradients(target: Target, points: Array) -> Presamples:
    flat = _by_time(points)
    gradients = target.gradients(flat)
    valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[valid], gradients[valid])


def _by_time(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, values.shape[2])
