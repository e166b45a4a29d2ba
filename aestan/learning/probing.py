"""Rounds in coordinates from curvature, for posteriors whose draws mix too slowly to learn from."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.engines.base import ChainDied
from aestan.layers.stack import Stack
from aestan.learning.curvature import behind, unit_rows
from aestan.learning.hierarchy import hierarchy
from aestan.learning.joint import Whitener, lowest_price
from aestan.learning.local_scales import local_scales
from aestan.learning.rounds import APART, FIRST_DEPTH, FLAT, MIXED, SETTLED, Round, Rounds
from aestan.sampling import cost
from aestan.sampling.target import BadRewrite, Target

_HOPELESS = 1.0  # misfit per value
_NUDGE, _UNCERTAIN, _NECK = 0.1, 0.2, 3.0  # in log scale
_FARTHEST = 5.0  # SDs: no chain goes further
_ROUGHER, _ANYWAY = 4.0, 10.0
_ROUNDS = (120, 240, 400)
# So short a round shows a slowness of about 2.5 even for independent draws.
_MARGIN, _FIRST_MARGIN = 3.5, 15.0
_START_UP = 2e-4  # seconds per draw of a usual run, for probes and programs
_NOISE = 1.3  # of an effective price
_GOOD, _FAR_BETTER = 0.1, 0.25  # misfit: per value, and against the rival's


def whitener_for(rounds: Rounds, rival: Round, *, is_first: bool) -> Whitener | None:
    """If whitened draws might be far cheaper, though each gradient pays for the layers."""
    target = rounds.target
    size, plain, parts = target.dimension, cost.gradient_seconds(target), hierarchy(target)
    if cost.absorbs_rotation(target) and not len(parts.bounded):
        return None
    per_step = (rival.effective_price - _MARGIN * _START_UP) / (3 * size**0.25 + 1)
    affordable = per_step / _MARGIN - plain
    if is_first:  # a few learned axes are far cheaper than a large basis, so those have their turn
        affordable = min(affordable, max(2 * plain + 4e-8 * size, per_step / _FIRST_MARGIN - plain))
    # No one Hessian describes coefficients with scales of their own.
    if affordable < lowest_price(size) or local_scales(rounds.probe, rival.samples, parts):
        return None
    return Whitener(rounds.probe, parts, plain, affordable)


def probed(rounds: Rounds, whitener: Whitener, rival: Round, fewest: int) -> Round | None:
    """Each round probes anew, as the chains find the centre. None if the rival is no worse."""
    # More rounds would improve on the rival too, so its misfit must be beaten by far.
    target, last, samples = rounds.target, rival, rival.samples
    bar = max(_GOOD, _FAR_BETTER * rival.misfit / target.dimension)
    for number, total in enumerate(_ROUNDS):
        if not rounds.affords(total * last.price * (number > 0)):
            return None
        with np.errstate(all="ignore"):
            later, gap = whitener.layers(samples)
            is_hopeless = gap > (bar if rival.rhat < APART else max(_HOPELESS, bar / _FAR_BETTER))
            if is_hopeless or not np.isfinite(later.encode(last.walk.points)).all():
                return None
        has_draws = number and last.rhat < SETTLED
        coordinates = misfit.diagonal(samples.behind(later)) if has_draws else _unit(target, later)
        walk = replace(last.walk, step_size=np.full(len(last.walk.points), target.dimension**-0.25))
        try:
            new = rounds.run(coordinates, later, walk, total, FIRST_DEPTH - 1 + (number > 0))
        except (BadRewrite, ChainDied):
            return None
        samples = last.samples.followed_by(new.samples) if number > 1 else new.samples
        new = replace(new, samples=samples, kept=later)
        if not rounds.cheapest_kept or new.effective_price < rounds.cheapest_kept.effective_price:
            rounds.cheapest_kept = new
        if number and new.rhat < MIXED and len(samples) >= fewest:
            break
        if number and new.rhat > SETTLED and new.misfit > FLAT * last.misfit:
            return None
        last = new
    gain = rival.effective_price / new.effective_price
    if new.rhat >= SETTLED or new.misfit > bar * target.dimension or gain < 1 / _NOISE:
        return None
    is_safe = gain > _ANYWAY or _holds_in_necks(target, later, samples)
    return new if is_safe else None


def _holds_in_necks(target: Target, later: Stack, samples: Presamples) -> bool:
    """Whether the layers still whiten where an uncertain scale is far below any draw's."""
    z, parts = later.encode(samples.points), hierarchy(target)
    gauges = parts.bounded[z[:, parts.bounded].std(axis=0) > _UNCERTAIN]
    lowest = z[:, gauges].mean(axis=0) - np.minimum(_NECK, _FARTHEST * z[:, gauges].std(axis=0))
    places = z[-1] + (lowest - z[-1, gauges])[:, None] * unit_rows(target.dimension, gauges)
    with np.errstate(all="ignore"):
        gradients = behind(target.probe, later)(np.vstack([z[-1], places]))[1]
    sizes = (np.delete(gradients, parts.shared, axis=1) ** 2).sum(axis=1)
    return bool((sizes[1:] < _ROUGHER * sizes[0]).all())


def _unit(target: Target, later: Stack) -> Coordinates:
    """For layers that whiten by themselves, before draws tell anything. Gauges need a scale."""
    size = target.dimension
    scale = np.ones(size)
    if len(gauges := hierarchy(target).possible_gauges):
        moves = np.vstack([sign * _NUDGE * unit_rows(size, gauges) for sign in (1, -1)])
        up, down = np.split(behind(target.probe, later)(moves)[1][:, gauges], 2)
        scale[gauges] = np.fmax((down - up).diagonal() / (2 * _NUDGE), 1) ** -0.5
    return Coordinates(np.zeros(size), scale, np.zeros((size, 0)), np.zeros(0))
