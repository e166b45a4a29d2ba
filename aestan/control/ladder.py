"""What follows a failed check. Each rung has one turn, so every fit ends."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aestan.common import meter, progress
from aestan.common.settings import POOR_MIXING, Settings
from aestan.control.budget import UNNOTICED, Budget
from aestan.control.home import stan_iterations
from aestan.control.search import Search
from aestan.control.trial import Trials, Witness, of_run
from aestan.diagnostics import causes, modes
from aestan.diagnostics.check import (
    DIVERGENT_SHARE_FAILS,
    ESS_FAILS,
    ESS_PER_CHAIN_WARNS,
    Verdict,
    are_too_many,
)
from aestan.diagnostics.convergence import slowness
from aestan.diagnostics.tails import MUCH_UNREACHED
from aestan.engines.base import STEP_SIZE, STEPS
from aestan.learning.planning import plan_full
from aestan.sampling import cost
from aestan.sampling.plan import Plan, Presampled, plain_stan
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk
from aestan.storage.record import Run

HOME = "home chains"

_CAREFUL_DELTA, _LAST_DELTA = 0.95, 0.99
_SHORTER = 0.45  # than the step that diverged
_MODEST_MIXING = 0.1  # effective draws per draw
_AIMED_ESS, _LEAST_ESS = 600, 300  # of longer chains
_RELEARNED_FROM, _FEWEST_JUDGED = 1200, 50  # draws in all, and per chain


@dataclass(frozen=True)
class Ladder:
    """The remedies for a failed run, and all that they draw on."""

    target: Target
    settings: Settings
    pre: Presampled
    used: tuple[str, ...]  # the rungs that have had their turn
    witness: Witness

    def next_plan(self, runs: Sequence[Run]) -> tuple[Plan | None, tuple[str, ...]]:
        """Return the first remedy that one of these runs has, and the rungs that are then used."""
        used = self.used
        for run in runs:
            if shows_modes(run.verdict):  # nothing mends those
                break
            for name, remedy in RUNGS:
                found = None if name in used else remedy(self, run)
                if found and found.seconds <= self.budget.left:
                    used = (*used, name)
                    if plan := found.plan():
                        return plan, used
        return None, used

    def after(self, run: Run) -> "Ladder":
        """A run of the home chains shows what plain Stan costs."""
        if not run.plan.stan_adapts or run.plan.adapt_delta or run.plan.thin > 1:
            return self
        share = self.settings.expected_transitions / stan_iterations(self.settings)
        return replace(self, pre=replace(self.pre, plain_seconds=self.whole_seconds(run) / share))

    def better(self, earlier: Run | None, later: Run) -> Run:
        """Return the run to keep. One that passed stands, unless its repeat saw what it missed."""
        if not earlier or earlier.plan.corrected:
            return later
        first, second = earlier.verdict, later.verdict
        if not second.failures or shows_modes(second):
            return later
        if not first.failures:
            has_seen_more = second.diverged_often or modes.among(second.failures, [MUCH_UNREACHED])
            return later if has_seen_more else earlier
        return min(later, earlier, key=self._rank)

    def is_hopeless(self, run: Run, transitions: int) -> bool:
        """Tell early whether a run, of so many transitions in all, should give way to another."""
        if are_too_many(run.divergences, transitions):
            return True
        # Each doubling of the draws brings one look.
        before = run.draws - run.pending[-1][0].shape[1]
        if (run.draws // _FEWEST_JUDGED).bit_length() == (before // _FEWEST_JUDGED).bit_length():
            return False
        is_slow = slowness(np.hstack([z for z, _ in run.pending])) * POOR_MIXING > 1
        return is_slow or (self._is_too_dear(run) and not run.plan.stan_adapts)

    @property
    def budget(self) -> Budget:
        return Budget(self.pre.plain_seconds, has_stan_failed=HOME in self.used)

    def whole_seconds(self, run: Run) -> float:
        """Return the price of the whole run that was asked for, at this one's rate."""
        steps = run.stats[..., STEPS].mean()
        transitions = self.settings.chains * self.settings.expected_transitions * run.plan.thin
        return float(transitions * steps * cost.step_seconds(self.target, run.plan.stack))

    def mixing(self, run: Run) -> float:
        """Return the run's effective draws per draw, since too few draws fail anywhere."""
        verdict = run.verdict
        ess = min(verdict.ess_bulk or 0, 2 * (verdict.ess_tail or 0))
        return max(ess, 1) / (self.settings.chains * run.draws)

    def _is_too_dear(self, run: Run) -> bool:
        """Tell whether the rest of a run is beyond the budget, and dearer than the home chains."""
        done = run.draws * self.settings.thin / self.settings.expected_transitions
        return (1 - done) * self.whole_seconds(run) > max(self.budget.left, self.pre.plain_seconds)

    def _rank(self, run: Run) -> tuple[bool, float]:
        """Of failed runs, the best can be finished in time and is nearest to passing."""
        transitions = self.settings.chains * run.draws * self.settings.thin * run.plan.thin
        by_divergences = run.divergences / transitions / DIVERGENT_SHARE_FAILS
        by_mixing = ESS_FAILS / (self.mixing(run) * self.settings.chains * self.settings.draws)
        return self._is_too_dear(run), max(by_divergences, by_mixing)


def shows_modes(verdict: Verdict) -> bool:
    is_named = any(text.startswith(causes.MODES) for text in verdict.failures)
    return is_named or bool(modes.among(verdict.failures, modes.FAILURES[:2]))


class Remedy(NamedTuple):
    """About what a rung would take, and the way to its plan, which may find none."""

    seconds: float
    plan: Callable[[], Plan | None]


def _without_correction(ladder: Ladder, run: Run) -> Remedy | None:
    """A run in all directions and on all rows is there to be had, so a pass is not enough."""
    settings, verdict = ladder.settings, run.verdict
    enough = settings.chains * min(ESS_PER_CHAIN_WARNS, _MODEST_MIXING * settings.draws)
    is_scant = min(verdict.ess_bulk or 0, verdict.ess_tail or 0) < min(
        enough, settings.ess or enough
    )
    if not (run.plan.corrected and (verdict.failures or is_scant)):
        return None
    plan = plan_full(ladder.target, ladder.pre, replace(settings, autoencoder="pca"))
    part = "the latent run" if run.plan.rows is None else "a run on some of the rows"
    return Remedy(0, lambda: replace(plan, reason=f"{part} failed its check"))


def _learning_again(ladder: Ladder, run: Run) -> Remedy | None:
    """The search starts again from the run's draws, and with no limit on the latent size."""
    target, pre, verdict = ladder.target, ladder.pre, run.verdict
    if not (verdict.diverged_often or _is_slow(ladder, run)) or not run.plan.reduced:
        return None

    def plan() -> Plan | None:
        progress.tell(f"Learning again from the draws, since {_trouble(run)}.")
        settings = replace(ladder.settings, latent=None)
        draws = run.plan.stack.decode(run.some_points(_RELEARNED_FROM))
        ends, step_size = draws[:, -1], np.full(len(draws), _step_size(run))
        walk = Walk(ends, np.ones(ends.shape), step_size, steps=run.nuts_steps)
        later = pre.probed if not run.plan.stan_adapts else run.plan.stack
        start = of_run(target, pre.samples, draws, walk, later)
        start = replace(start, slowness=max(start.slowness, 1 / ladder.mixing(run)))
        search = Search(Trials(target, settings, ladder.witness), start, ladder.budget)
        found = plan_full(target, search.run(), settings)
        is_new = search.best.later is not later or found.size > run.plan.size
        if found.stan_adapts or not is_new:
            return None
        reason = f"{_trouble(run)}, so aestan learned from its draws"
        return replace(found, reason=reason, adapt_delta=_CAREFUL_DELTA * verdict.diverged_often)

    return Remedy(ladder.budget.total / 2, plan)


def _shorter_steps(ladder: Ladder, run: Run) -> Remedy | None:
    """Curved layers can cause a few divergences that plain Stan would not have had.

    Those are mended too, if that no more than doubles the wait.
    """
    verdict, seconds = run.verdict, ladder.whole_seconds(run) / _SHORTER
    delta = max(run.plan.adapt_delta, ladder.settings.adapt_delta)
    has_few = verdict.divergences and not (verdict.failures or run.plan.stack.is_linear)
    is_cheap = (
        seconds < min(ladder.budget.total / 2, meter.spent() + UNNOTICED) and delta < _CAREFUL_DELTA
    )
    if not (verdict.diverged_often or (has_few and is_cheap)) or delta >= _LAST_DELTA:
        return None
    plan = replace(
        run.plan,
        adapt_delta=_CAREFUL_DELTA if delta < _CAREFUL_DELTA else _LAST_DELTA,
        longest_step=_SHORTER * _step_size(run),
        reason=f"{_trouble(run)}, so the steps are shorter",
    )
    return Remedy(seconds, lambda: plan)


def _longer_chains(ladder: Ladder, run: Run) -> Remedy | None:
    if run.verdict.diverged_often or not _is_slow(ladder, run):
        return None
    seconds = ladder.whole_seconds(run)
    ess = ladder.mixing(run) * ladder.settings.chains * ladder.settings.draws
    thin = int(min(math.ceil(_AIMED_ESS / ess), ladder.budget.left / seconds))
    if thin < 2 or thin * ess < _LEAST_ESS:
        return None
    reason = f"an earlier run mixed slowly, so one draw in {thin} is kept"
    return Remedy(thin * seconds, lambda: replace(run.plan, thin=thin, reason=reason))


def _home_chains(ladder: Ladder, run: Run) -> Remedy | None:
    """They are the last resort, so they run even if the other rungs have used up the budget."""
    is_due = run.verdict.diverged_often or _is_slow(ladder, run) or not run.is_finished
    return Remedy(-np.inf, lambda: plain_stan(_trouble(run))) if is_due else None


RUNGS: tuple[tuple[str, Callable[[Ladder, Run], Remedy | None]], ...] = (
    ("no correction", _without_correction),
    ("learning again", _learning_again),
    ("shorter steps", _shorter_steps),
    ("longer chains", _longer_chains),
    (HOME, _home_chains),
)


def _is_slow(ladder: Ladder, run: Run) -> bool:
    return bool(run.verdict.failures) and ladder.mixing(run) < _MODEST_MIXING


def _step_size(run: Run) -> float:
    return float(np.median(run.stats[..., STEP_SIZE]))


def _trouble(run: Run) -> str:
    count = run.verdict.divergences
    if run.verdict.diverged_often or not run.verdict.failures:
        return f"an earlier run had {count} divergence" + "s" * (count != 1)
    return "an earlier run mixed poorly"
