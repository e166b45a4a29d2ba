"""What `auto` does about a failed check: `latent`, then `full`, then Stan's own adaptation."""

from dataclasses import replace

from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.learning.planning import Plan, as_coupled, as_full, freely_sized, handed_over
from aestan.learning.presample import Presampled
from aestan.sampling.target import Target

_CAREFUL_DELTA = 0.95
_POOR_ESS_SHARE = 0.025
_MODEST_ESS_SHARE = 0.1
_DOUBTFUL_ESS = 100  # per chain, as Stan warns


def next_plan(
    plan: Plan, verdict: Verdict, target: Target, pre: Presampled, settings: Settings
) -> Plan | None:
    total = settings.chains * settings.draws
    ess = min(verdict.ess_bulk or 0, verdict.ess_tail or 0)
    delta = max(plan.adapt_delta, settings.adapt_delta)
    may_shorten = plan.method == "full" and verdict.diverged_often and delta < _CAREFUL_DELTA
    if plan.needs_correction and settings.method == "auto" and not may_shorten:
        # A run without a correction is there to be had, so this must do better than merely pass.
        if not verdict.failures and ess >= min(
            _DOUBTFUL_ESS * settings.chains, _MODEST_ESS_SHARE * total
        ):
            return None
        if plan.rows is not None:
            return replace(plan, rows=None, reason="a run on some of the rows failed its check")
        return as_full(plan, target, pre, "the latent run failed its check")
    if plan.method != "full" or plan.stan_adapts or not verdict.failures:
        return None
    # Too few draws fail in any coordinates, so only poor mixing is worth a second run.
    mixed_poorly = verdict.ess_bulk is not None and verdict.ess_bulk < _POOR_ESS_SHARE * total
    mixed_slowly = verdict.ess_bulk is not None and verdict.ess_bulk < _MODEST_ESS_SHARE * total
    if mixed_slowly and settings.latent and pre.can_rotate:  # a larger size costs little
        wider = freely_sized(target, pre, f"a first run at size {plan.size} mixed poorly")
        if wider.size > plan.size:
            return wider
    reason = "an earlier run mixed poorly"
    if verdict.diverged_often or not mixed_poorly:
        reason = f"an earlier run had {verdict.divergences} divergences"
    # Learned coordinates come first: Stan's own can cost many times more.
    may_be_funnel = (verdict.divergences or mixed_poorly) and not plan.adapt_delta
    if may_be_funnel and (coupled := as_coupled(plan, target, pre, reason)):
        return coupled
    if not (verdict.diverged_often or mixed_poorly):
        return None
    if may_shorten:
        reason = f"{reason}, so the steps are shorter"
        return replace(plan, adapt_delta=_CAREFUL_DELTA, reason=reason)
    return handed_over(plan, reason)


def preferred(verdicts: list[Verdict]) -> int:
    """The last attempt, unless it failed too and the `full` run before it was plainly better."""
    last = len(verdicts) - 1
    if last and verdicts[last].failures and verdicts[last - 1].acceptance is None:
        first, second = verdicts[last - 1], verdicts[last]
        if first.divergences <= second.divergences and (first.ess_bulk or 0) > (
            second.ess_bulk or 0
        ):
            return last - 1
    return last
