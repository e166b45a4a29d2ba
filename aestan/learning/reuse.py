"""Starting from an earlier fit's decoder and positions, where a short round shows that they suit.

An invertible decoder is right for any posterior, so only speed is at stake. Whatever drops
directions or rows was right for the earlier data alone, and is learned again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.modes import spots, stays
from aestan.engines.base import ChainDied
from aestan.engines.embedded import unconstrained
from aestan.layers import Dense, Scale, Stretch, Subspace
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.coordinates import best_coordinates, stack_and_scale
from aestan.learning.rounds import Round, Rounds
from aestan.sampling import cost
from aestan.sampling.plan import STAN_WARMUP, Plan, Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk

_TRIAL, _FRESH, _BORROWED = 80, 240, 720  # draws over all chains
_SCOUTING_WINDOWS, _SCOUTING_ITERATIONS, _SCOUTING_DEPTH = 3, 10, 3
_SLOW = 8.0  # draws per effective draw, which so short a round can show by chance
_SLOWER, _SHORTER = 3.0, 0.6  # than the earlier run's slowness, and its step size
_DIVERGING = 0.05
_SCOUT_STREAM, _SAME_SPAN = 9000, 1e-9


class Unsuited(Exception):
    """The message says why, to the user."""


@dataclass(frozen=True)
class Earlier:
    """What a finished fit of the same parameters has to give."""

    name: str
    plan: Plan
    reduction: Stack
    walk: Walk  # in its z
    draws: dict[str, Array]  # of the parameters, constrained
    slowness: float  # transitions per effective draw
    plain_steps: float  # predicted per draw of plain Stan


def reusable_target(target: Target, earlier: Earlier) -> Target:
    """With the earlier reduction if that is as good, since the earlier layers end in its u."""
    if not (target.reduction and earlier.reduction):
        return target
    [own], [old] = target.reduction.layers, earlier.reduction.layers
    if not (isinstance(own, Subspace) and isinstance(old, Subspace)):
        return target
    is_alike = (own.start, own.basis.shape) == (old.start, old.basis.shape)
    if is_alike and own.dropped:  # the proof for those rests on the prior and the row space
        is_alike = (
            np.array_equal(own.location, old.location)
            and np.array_equal(own.scale, old.scale)
            and np.abs(old.outside(own.basis.T)).max() < _SAME_SPAN
        )
    return replace(target, reduction=earlier.reduction) if is_alike else target


def reused(
    target: Target,
    earlier: Earlier,
    starts: Array,
    settings: Settings,
    seen: Callable[[Array], None],
) -> tuple[Presampled, Plan | None]:
    """Pre-samples, and the earlier plan if it serves as it is. Raises Unsuited."""
    rounds, plan = Rounds(target, settings, lambda draws: seen(stays(draws))), earlier.plan
    per_step = settings.chains * (STAN_WARMUP + settings.transitions)
    plain_seconds = per_step * earlier.plain_steps * cost.gradient_seconds(target.unreduced())
    coordinates, later = _taken_apart(plan, earlier.walk.points.shape[1])
    has_same_u = target.reduction.layers == () == earlier.reduction.layers or (
        target.reduction is earlier.reduction
    )
    if later and not has_same_u:
        raise Unsuited("the design has another row space")
    is_as_asked = settings.method != "latent" and settings.latent in (None, plan.size)
    if later and coordinates and is_as_asked and not plan.corrected:
        ends = plan.stack.decode(earlier.walk.points)
        last = _tried(rounds, earlier, coordinates, later, ends, _TRIAL)
        stack, scale = stack_and_scale(coordinates, later)
        kept: Plan | None = replace(plan, stack=target.turned(stack, target.dimension), scale=scale)
    else:
        last, kept = _refitted(rounds, earlier, later), None
    _scout(rounds, last, starts, seen)
    return last.presampled(plain_seconds), kept


def _taken_apart(plan: Plan, size: int) -> tuple[Coordinates | None, Stack]:
    """The leading linear layers, unless they are a slice, and those after them."""
    layers = list(plan.stack.layers)
    # A linear stack may open with a turn of z, for the earlier prior.
    if layers and isinstance(layers[0], Dense) and plan.stack.is_linear:
        layers.pop(0)
    axes, stretch, mean, scale = np.zeros((size, 0)), np.zeros(0), np.zeros(size), np.ones(size)
    if layers and isinstance(first := layers[0], Stretch):
        axes, stretch, layers = first.axes, first.factors, layers[1:]
    if layers and isinstance(first := layers[0], Scale):
        mean, scale, layers = first.shift, first.scale, layers[1:]
    if layers and isinstance(first := layers[0], Subspace) and not first.proven:
        return None, Stack(tuple(layers[1:]))
    return Coordinates(mean, scale, axes, stretch), Stack(tuple(layers))


def _refitted(rounds: Rounds, earlier: Earlier, later: Stack) -> Round:
    """The linear layers anew, from the earlier draws with this posterior's gradients.

    For a Gaussian, such pairs give its shape exactly, wherever the points come from.
    """
    target, problem = rounds.target, rounds.target.problem
    chosen = {name: spots(values, _BORROWED) for name, values in earlier.draws.items()}
    theta = unconstrained(problem.program, problem.payload, problem.seed, chosen)
    if len(theta) < _BORROWED / 2:
        raise Unsuited("its draws cannot be starting values here")
    points = target.reduction.encode(theta)
    gradients = rounds.probe(points)[1]
    if (valid := np.isfinite(gradients).all(axis=1)).mean() < 0.5:
        raise Unsuited("its draws are impossible here")
    borrowed = Presamples(points[valid], gradients[valid])
    coordinates = best_coordinates(target, borrowed.behind(later), later)
    ends = spots(borrowed.points[None], rounds.settings.chains)
    last = _tried(rounds, earlier, coordinates, later, ends, _FRESH)
    return replace(last, samples=borrowed.followed_by(last.samples))


def _tried(
    rounds: Rounds,
    earlier: Earlier,
    coordinates: Coordinates,
    later: Stack,
    ends: Array,
    total: int,
) -> Round:
    """A round from the earlier positions, which must go about as well as the earlier run did."""
    target, chains = rounds.target, rounds.settings.chains
    ends = ends[np.arange(chains) % len(ends)]
    if not np.isfinite(rounds.probe(ends)[1]).all():
        raise Unsuited("its last draws are impossible here")
    widening = (earlier.walk.points.shape[1] / target.dimension) ** 0.25
    step_size = float(np.median(earlier.walk.step_size)) * widening
    walk = Walk(ends, np.ones(ends.shape), np.full(chains, step_size))
    new = rounds.run(coordinates, later, walk, total, limits.DEPTH)
    if new.walk.step_size.min() < _SHORTER * step_size or new.diverged > _DIVERGING:
        raise Unsuited("the posterior is narrower than its decoder expects")
    if new.slowness > max(_SLOW, _SLOWER * earlier.slowness):
        raise Unsuited("the chains mixed slowly in its coordinates")
    return new


def _scout(rounds: Rounds, last: Round, starts: Array, seen: Callable[[Array], None]) -> None:
    """Short chains from the usual initial values, which may find a mode that is new."""
    stack, model = rounds.latest
    with np.errstate(all="ignore"):
        z = stack.encode(rounds.target.reduction.encode(starts))
    walk = Walk(z, last.walk.inv_metric, last.walk.step_size, _SCOUT_STREAM)
    with suppress(ChainDied), np.errstate(all="ignore"):
        for _ in range(_SCOUTING_WINDOWS):
            chains = walk.warm_up(model, _SCOUTING_ITERATIONS, _SCOUTING_DEPTH, 0.7)
        if np.isfinite(points := stack.decode(chains.points)).all():
            seen(stays(points))
