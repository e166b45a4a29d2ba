"""Pre-sampling: short, shallow runs of Stan, each in coordinates learned from those before."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from aestan.autoencoder import misfit
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.layers.stack import Stack
from aestan.learning.centring import recursions
from aestan.learning.descent import Window, descent
from aestan.learning.hierarchy import hierarchy, variables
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
_EARLY_WINDOWS = 4  # Newton's method does the rest of the way
_FEW_STEPS = 150  # per effective draw: four times what a round shows for a normal
_DIVERGING = 0.15  # share of a round's draws, which shorter steps can still mend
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
    fewest = 3 * min(wanted, target.dimension)
    windows = _charged(rounds, descent(target, starts, settings))
    early = list(islice(windows, _EARLY_WINDOWS))
    first = None if settings.approximate else _in_general_layer(rounds, early[-1], fewest)
    if first and _is_good(rounds, first):
        return rounds.result(first)
    rounds.cheapest_kept = first
    best = _closed_forms(rounds, chain(early, windows), fewest)
    best = best if settings.approximate else trained(rounds, best)
    return rounds.result(min(filter(None, [best, first]), key=_expected_price))


def _charged(rounds: Rounds, windows: Iterator[Window]) -> Iterator[Window]:
    for window in windows:
        rounds.spent += len(window.samples) * _price(rounds.target, window)
        yield window


def _in_general_layer(rounds: Rounds, window: Window, fewest: int) -> Round | None:
    target = rounds.target
    # Each shock of a series touches all the others, and the exact form is far cheaper.
    if len(variables(target)) < 2 or recursions(rounds.probe, window.samples, hierarchy(target)):
        return None
    from aestan.learning.general.learner import general  # which imports SciPy's sparse matrices

    if not (last := general(rounds, window)):
        return None
    _as_plain(rounds, window)
    if (lacking := fewest - len(last.samples)) > 0:
        new = rounds.again(last, lacking)
        return replace(new, samples=last.samples.followed_by(new.samples))
    return last


def _is_good(rounds: Rounds, found: Round) -> bool:
    """Whether no other learner could repay its own rounds, which begin at plain Stan's price."""
    if found.rhat >= APART or found.diverged >= _DIVERGING:
        return False
    main_run = rounds.settings.chains * rounds.settings.transitions * found.effective_price
    return found.walk.steps * found.slowness < _FEW_STEPS or main_run < rounds.plain_seconds


def _expected_price(found: Round) -> tuple[bool, float]:
    """Chains that have met come first. Divergences will call for shorter steps."""
    return found.rhat >= SETTLED, found.effective_price * (1 + 3 * found.diverged / _DIVERGING)


def _as_plain(rounds: Rounds, window: Window) -> Round:
    """The window as a round in plain Stan's coordinates, from which that is priced."""
    price, coordinates = _price(rounds.target, window), misfit.diagonal(window.samples)
    plain = judged(window.samples, window.draws, window.walk, price, coordinates, Stack())
    rounds.predict_plain(plain, window.depth)
    return plain


def _closed_forms(rounds: Rounds, windows: Iterator[Window], fewest: int) -> Round:
    for number, window in enumerate(windows):
        # Later windows are deep, and cost more than all that follows them if probing works.
        if number in _SHORTCUT_WINDOWS and _is_costly(rounds.target, window):
            rival = _as_plain(rounds, window)
            whitener = whitener_for(rounds, rival, is_first=True) if rival.rhat > APART else None
            if found := whitener and probed(rounds, whitener, rival, fewest):
                rounds.witness(window.dropped)
                return found
    rounds.witness(window.dropped)
    last, kept = _in_rounds(rounds, window, fewest), rounds.cheapest_kept
    # Layers from curvature that were not good enough to end the search may still be the best.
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
    seconds = len(window.samples) * _price(target, window)
    return not window.has_arrived and window.walk.steps > _DEEP and seconds > _WORTH_A_SHORTCUT


def _price(target: Target, window: Window) -> float:
    """Of one draw."""
    return window.walk.steps * cost.gradient_seconds(target)
