"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable
from functools import partial

import numpy as np

from aestan.autoencoder import misfit
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.layers.stack import Stack
from aestan.learning.descent import Window, descent
from aestan.learning.probing import probed, whitener_for
from aestan.learning.rounds import (
    APART,
    FIRST_DEPTH,
    FLAT,
    MIXED,
    SETTLED,
    Round,
    Run,
    run_round,
    slowness,
)
from aestan.learning.stacks import best_coordinates, straightening
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target

# Draws over all chains, each time followed by new coordinates.
_ROUNDS = (120, 240, 400, 480, 600)
_GAUSSIAN = 0.05  # a misfit per dimension below this leaves nothing to learn
_SHORTCUT_WINDOWS = 4, 6
_DEEP = 40  # steps per draw
_WORTH_A_SHORTCUT = 0.08  # seconds, for the window before it


def presample(
    target: Target, starts: Array, settings: Settings, seen: Callable[[Array], None]
) -> Presampled:
    """`seen` is given each round's draws, as (chains, draws, u)."""
    run = partial(run_round, target, settings, seen)
    wanted = settings.latent or target.parameters // 10 * settings.approximate
    fewest = 3 * min(wanted, target.dimension)
    for number, window in enumerate(descent(target, starts, settings)):
        # Later windows are deep, and cost more than all that follows them if probing works.
        if number in _SHORTCUT_WINDOWS and _is_costly(target, window):
            rival = _as_round(target, window)
            whitener = whitener_for(target, rival, is_first=True) if rival.rhat > APART else None
            if found := whitener and probed(target, run, whitener, rival, fewest):
                return found
    return _in_rounds(target, run, window, fewest)


def _in_rounds(target: Target, run: Run, window: Window, fewest: int) -> Presampled:
    samples, depth, may_probe, last = window.samples, FIRST_DEPTH, True, None
    for number, total in enumerate(_ROUNDS):
        later, coordinates = Stack(), misfit.diagonal(samples)
        if last:
            later = straightening(target, samples)
            coordinates = best_coordinates(target, samples.behind(later), later)
        new = run(coordinates, later, last.walk if last else window.walk, total, depth)
        samples = last.samples.followed_by(new.samples) if last else new.samples
        if may_probe and (whitener := whitener_for(target, new, is_first=not last)):
            if found := probed(target, run, whitener, new, fewest):
                return found
            may_probe = not whitener.has_probed
        flat = new.misfit > FLAT * (last.misfit if last else np.inf)
        flat |= new.misfit < _GAUSSIAN * target.dimension
        stalled = number >= 2 and last and new.rhat > max(SETTLED, 0.9 * last.rhat)
        last = new
        if stalled or (new.rhat < MIXED and flat and len(samples) >= fewest):
            break
        depth += 0 if new.rhat < MIXED else 2 if new.rhat < APART else 3
    return new.as_result(samples, Stack())


def _is_costly(target: Target, window: Window) -> bool:
    steps = window.walk.steps
    seconds = len(window.samples) * steps * cost.gradient_seconds(target)
    return not window.has_arrived and steps > _DEEP and seconds > _WORTH_A_SHORTCUT


def _as_round(target: Target, window: Window) -> Round:
    samples, walk = window.samples, window.walk
    gap = misfit.misfit_in(misfit.diagonal(samples).whole(), samples)
    rhat = float(plain_rhat(window.draws).max())
    price = walk.steps * cost.gradient_seconds(target)
    return Round(samples, walk, rhat, slowness(window.draws), gap, price)
