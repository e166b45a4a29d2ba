"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.common.arrays import Array
from aestan.common.settings import Settings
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
    Rounds,
    judged,
)
from aestan.learning.stacks import best_coordinates, straightening
from aestan.learning.training import trained
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target

# Draws over all chains, each time followed by new coordinates.
_ROUNDS = (120, 240, 400, 480, 600)
_GAUSSIAN = 0.05  # a misfit per dimension below this leaves nothing to learn
_SHORTCUT_WINDOWS = 4, 6
_FAR_CHEAPER = 10.0
_DEEP = 40  # steps per draw
_WORTH_A_SHORTCUT = 0.08  # seconds, for the window before it


def presample(
    target: Target, starts: Array, settings: Settings, seen: Callable[[Array], None]
) -> Presampled:
    """`seen` is given each round's draws, as (chains, draws, u)."""
    rounds = Rounds(target, settings, seen)
    wanted = settings.latent or target.parameters // 10 * settings.approximate
    best = _closed_forms(rounds, starts, fewest=3 * min(wanted, target.dimension))
    return rounds.result(best if settings.approximate else trained(rounds, best))


def _closed_forms(rounds: Rounds, starts: Array, fewest: int) -> Round:
    target = rounds.target
    for number, window in enumerate(descent(target, starts, rounds.settings)):
        price = window.walk.steps * cost.gradient_seconds(target)
        rounds.spent += len(window.samples) * price
        # Later windows are deep, and cost more than all that follows them if probing works.
        if number in _SHORTCUT_WINDOWS and _is_costly(target, window):
            coordinates = misfit.diagonal(window.samples)
            rival = judged(window.samples, window.draws, window.walk, price, coordinates, Stack())
            rounds.predict_plain(rival, window.depth)
            whitener = whitener_for(rounds, rival, is_first=True) if rival.rhat > APART else None
            if found := whitener and probed(rounds, whitener, rival, fewest):
                rounds.witness(window.dropped)
                return found
    rounds.witness(window.dropped)
    last, kept = _in_rounds(rounds, window, fewest), rounds.cheapest_kept
    # Curvature that fell short of its own bar may still be the best there is.
    if last.rhat >= SETTLED and kept and kept.effective_price < last.effective_price:
        new = rounds.again(kept, _ROUNDS[-1])
        return replace(new, samples=kept.samples.followed_by(new.samples))
    return last


def _in_rounds(rounds: Rounds, window: Window, fewest: int) -> Round:
    """The last round, with the samples of all."""
    target, samples, last = rounds.target, window.samples, None
    depth, may_probe = FIRST_DEPTH, True
    for number, total in enumerate(_ROUNDS):
        later, coordinates = Stack(), misfit.diagonal(samples)
        if last:
            later = straightening(target, samples)
            coordinates = best_coordinates(target, samples.behind(later), later)
        new = rounds.run(coordinates, later, last.walk if last else window.walk, total, depth)
        samples = samples.followed_by(new.samples) if last else new.samples
        if not last:
            rounds.predict_plain(new, depth)
        if may_probe and (whitener := whitener_for(rounds, new, is_first=not last)):
            if found := probed(rounds, whitener, new, fewest):
                return found
            may_probe = not whitener.has_probed
        flat = new.misfit > FLAT * (last.misfit if last else np.inf)
        flat |= new.misfit < _GAUSSIAN * target.dimension
        stalled = number >= 2 and last and new.rhat > max(SETTLED, 0.9 * last.rhat)
        last = new
        if stalled or _is_outdone(rounds, new, number):
            break
        is_spent = number and not rounds.affords(_ROUNDS[number] * new.price * 2)
        if (is_spent or (new.rhat < MIXED and flat)) and len(samples) >= fewest:
            break
        depth += 0 if new.rhat < MIXED else 2 if new.rhat < APART else 3
    return replace(new, samples=samples)


def _is_outdone(rounds: Rounds, new: Round, number: int) -> bool:
    """Whether its chains are still apart, where curvature had brought them nearer for far less."""
    kept = rounds.cheapest_kept
    if not kept or new.rhat < APART:
        return False
    return _FAR_CHEAPER / (1 + number) * kept.effective_price < new.effective_price


def _is_costly(target: Target, window: Window) -> bool:
    steps = window.walk.steps
    seconds = len(window.samples) * steps * cost.gradient_seconds(target)
    return not window.has_arrived and steps > _DEEP and seconds > _WORTH_A_SHORTCUT
