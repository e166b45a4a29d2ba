"""What follows a failed check. `FALLBACKS` is the ladder of docs/method.md, rung for rung.

Each rung has one turn, so a fit ends however its checks come out.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict, shortfall
from aestan.diagnostics.modes import FAILURES, among, stays
from aestan.diagnostics.tails import MUCH_UNREACHED
from aestan.learning.planning import plan_full
from aestan.learning.presample import relearned
from aestan.learning.rounds import Rounds
from aestan.sampling import cost
from aestan.sampling.draws import nuts_steps
from aestan.sampling.plan import Plan, Presampled, plain_stan
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk
from aestan.storage.record import Record

_CAREFUL_DELTA, _LAST_DELTA = 0.95, 0.99
_SHORTER = 0.45  # than the step that diverged
_POOR, _MODEST = 0.025, 0.1  # effective draws per draw
_DOUBTFUL_ESS = 100  # per chain, as Stan warns
_AIMED_ESS, _LEAST_ESS = 600, 300  # of longer chains
_FEW_RUNS = 4
_QUICK, _UNNOTICED = 10.0, 3.0  # seconds
_RELEARN = "learning again"
_OF_MISSED_MASS = *FAILURES, MUCH_UNREACHED


@dataclass(frozen=True)
class Outcome:
    """How a plan fared, with what another would be learned from."""

    plan: Plan
    verdict: Verdict
    target: Target
    pre: Presampled
    settings: Settings
    stats: Mapping[str, Array]  # of fewer draws than were asked for, if it was cut short
    z: Array  # some of its draws, as (chains, draws, z)
    stays: list[Array] = field(default_factory=list)  # gains those of any rounds that follow

    def mixed_below(self, share: float) -> bool:
        """Too few draws fail in any coordinates, so it is the share that counts."""
        ess, total = self.verdict.ess_bulk, self.stats["n_steps"].size
        return bool(self.verdict.failures) and ess is not None and ess < share * total

    @property
    def doubtful(self) -> bool:
        """A run without a correction is there to be had, so this must do better than pass."""
        ess, chains = (
            min(self.verdict.ess_bulk or 0, self.verdict.ess_tail or 0),
            self.settings.chains,
        )
        enough = chains * min(_DOUBTFUL_ESS, _MODEST * self.settings.draws)
        enough = min(enough, self.settings.ess or enough)
        return self.plan.corrected and (bool(self.verdict.failures) or ess < enough)

    @property
    def may_shorten(self) -> bool:
        return self.verdict.diverged_often and can_shorten(self.plan, self.settings)

    @property
    def seconds(self) -> float:
        steps = float(self.stats["n_steps"].sum()) * self.plan.thin * self.settings.thin
        return steps * cost.step_seconds(self.target, self.plan.stack)

    @property
    def plain_may_mix(self) -> bool:
        """A long run of plain Stan is not worth its time, if it was no better in pre-sampling."""
        is_learned = self.plan.thin > 1 or not self.plan.stack.is_linear
        return not is_learned or self.pre.plain_seconds < _QUICK

    @property
    def may_be_cleaned(self) -> bool:
        """Curved layers can cause a few divergences that plain Stan would not have had."""
        if self.plan.stack.is_linear or not can_shorten(self.plan, self.settings):
            return False
        is_cheap = self.seconds / _SHORTER < max(self.pre.plain_seconds / 2, _UNNOTICED)
        return self.verdict.divergences > 0 and not self.verdict.failures and is_cheap

    @property
    def may_relearn(self) -> bool:
        is_poor = self.verdict.diverged_often or self.mixed_below(_POOR)
        has_turn = _RELEARN not in self.plan.rungs and not self.plan.is_relearned
        return is_poor and has_turn and not (self.plan.corrected or self.plan.thin > 1)

    @property
    def is_too_small(self) -> bool:
        return self.plan.size == self.settings.latent and self.mixed_below(_MODEST)

    @property
    def needs_plain_stan(self) -> bool:
        return self.verdict.diverged_often or (self.mixed_below(_POOR) and self.plain_may_mix)

    @property
    def step_size(self) -> float:
        return float(np.median(self.stats["step_size"]))

    @property
    def trouble(self) -> str:
        if self.mixed_below(_POOR) and not self.verdict.diverged_often:
            return "an earlier run mixed poorly"
        count = self.verdict.divergences
        return f"an earlier run had {count} divergence" + "s" * (count != 1)


def can_shorten(plan: Plan, settings: Settings) -> bool:
    """Whether a run with too many divergences may be followed by one with shorter steps."""
    return not plan.stan_adapts and max(plan.adapt_delta, settings.adapt_delta) < _CAREFUL_DELTA


def _all_directions(run: Outcome) -> Plan:
    plan = plan_full(run.target, run.pre, replace(run.settings, autoencoder="pca"))
    return replace(plan, reason="the latent run failed its check")


def _all_rows(run: Outcome) -> Plan:
    reason = "a run on some of the rows failed its check"
    return replace(run.plan, rows=None, corrected=False, reason=reason)


def _larger_size(run: Outcome) -> Plan | None:
    plan = plan_full(run.target, run.pre, replace(run.settings, latent=None, autoencoder="pca"))
    reason = f"a first run at size {run.plan.size} mixed poorly"
    return replace(plan, reason=reason) if plan.size > run.plan.size else None


def _relearned(run: Outcome) -> Plan | None:
    """None if the run only mixed poorly, and no better layers were found."""
    draws, steps = run.plan.stack.decode(run.z), nuts_steps(run.stats)
    ends, slowness = draws[:, -1], run.stats["lp"].size / max(run.verdict.ess_bulk or 0, 1)
    walk = Walk(ends, np.ones(ends.shape), np.full(len(ends), run.step_size), steps=steps)
    rounds = Rounds(run.target, run.settings, lambda seen: run.stays.append(stays(seen)))
    pre = relearned(rounds, run.pre, draws, walk, slowness)
    plan, is_same = plan_full(run.target, pre, run.settings), pre.probed is run.pre.probed
    if plan.stan_adapts:
        return plan if run.verdict.diverged_often or run.plain_may_mix else None
    reason = f"{run.trouble}, so aestan learned from its draws"
    if not run.verdict.diverged_often:
        is_new = not is_same or pre.settled != run.pre.settled
        return replace(plan, reason=reason, is_relearned=True) if is_new else None
    if is_same:
        shorter = _shorter_steps(run)
        reason, longest = shorter.reason, min(plan.longest_step or np.inf, shorter.longest_step)
        plan = replace(plan, longest_step=longest)
    return replace(plan, reason=reason, adapt_delta=_CAREFUL_DELTA, is_relearned=True)


def _shorter_steps(run: Outcome) -> Plan:
    reason, longest = f"{run.trouble}, so the steps are shorter", _SHORTER * run.step_size
    return replace(run.plan, adapt_delta=_CAREFUL_DELTA, longest_step=longest, reason=reason)


def _shortest_steps(run: Outcome) -> Plan | None:
    """If that takes less than plain Stan, which would be next."""
    delta = max(run.plan.adapt_delta, run.settings.adapt_delta)
    if delta >= _LAST_DELTA or run.seconds / _SHORTER > run.pre.plain_seconds:
        return None
    return replace(_shorter_steps(run), adapt_delta=_LAST_DELTA)


def _longer_chains(run: Outcome) -> Plan | None:
    """If they should pass, and take no longer than plain Stan or a few runs like this."""
    ess = max(min(run.verdict.ess_bulk or 0, run.verdict.ess_tail or 0), 1)
    thin = int(
        min(math.ceil(_AIMED_ESS / ess), max(run.pre.plain_seconds / run.seconds, _FEW_RUNS))
    )
    if run.plan.thin > 1 or run.verdict.diverged_often or thin < 2 or thin * ess < _LEAST_ESS:
        return None
    reason = f"an earlier run mixed slowly, so one draw in {thin} is kept"
    return replace(run.plan, thin=thin, reason=reason)


def _plain_stan(run: Outcome) -> Plan:
    return plain_stan(run.trouble)


class Fallback(NamedTuple):
    """A rung of the ladder. Its remedy may find no plan."""

    name: str
    applies: Callable[[Outcome], bool]
    remedy: Callable[[Outcome], Plan | None]


FALLBACKS = (
    Fallback("all directions", lambda run: run.doubtful and run.plan.rows is None, _all_directions),
    Fallback("all rows", lambda run: run.doubtful and not run.may_shorten, _all_rows),
    Fallback("larger size", lambda run: run.is_too_small, _larger_size),
    Fallback(_RELEARN, lambda run: run.may_relearn, _relearned),
    Fallback("shorter steps", lambda run: run.may_shorten or run.may_be_cleaned, _shorter_steps),
    Fallback("shortest steps", lambda run: run.verdict.diverged_often, _shortest_steps),
    Fallback("longer chains", lambda run: run.mixed_below(_MODEST), _longer_chains),
    Fallback("plain Stan", lambda run: run.needs_plain_stan, _plain_stan),
)


def next_plan(fallbacks: Sequence[Fallback], run: Outcome) -> Plan | None:
    """By the first unused rung that applies and has a plan. Nothing follows plain Stan."""
    used = run.plan.rungs
    for rung in () if run.plan.stan_adapts else fallbacks:
        if rung.name not in used and rung.applies(run):
            used = (*used, rung.name)
            if plan := rung.remedy(run):
                return replace(plan, rungs=used)
    return None


def stands(earlier: Record, later: Record) -> bool:
    """Whether to keep a run, if it had no correction, over a later one."""
    first, second = earlier.verdict, later.verdict
    if not second.failures or first.acceptance is not None:
        return False
    if not first.failures:  # unless the repeat has shown what it missed
        return not second.diverged_often and not among(second.failures, _OF_MISSED_MASS)
    return shortfall(first, _transitions(earlier)) < shortfall(second, _transitions(later))


def _transitions(run: Record) -> int:
    return run.settings.chains * run.draws * run.settings.thin * run.plan.thin
