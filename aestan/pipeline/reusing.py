"""`like`: pre-samples and a plan, with whatever suits of an earlier fit's."""

from dataclasses import replace
from itertools import accumulate

from aestan.common.arrays import Array
from aestan.diagnostics import modes
from aestan.engines.base import ChainDied
from aestan.learning.descent import descent
from aestan.learning.refit import Refit
from aestan.learning.reuse import Earlier, in_its_reduction
from aestan.learning.rounds import Rounds
from aestan.learning.search import Search
from aestan.pipeline import stages
from aestan.pipeline.earlier import sizes_in_u, unused
from aestan.pipeline.job import Job
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import BadRewrite, Target
from aestan.storage.record import Record


def from_earlier(job: Job, earlier: Earlier, record: Record) -> Record:
    """Ready for its main run, or as it was if nothing can be kept."""
    state, sizes, notes = record.state, sizes_in_u(record), record.account.notes
    target = job.target(state)
    is_alike, stays = list(sizes.items()) == list(earlier.sizes.items()), list[Array]()
    earlier = earlier if is_alike else earlier.unwarped()
    same = in_its_reduction(target, earlier) if earlier.later and is_alike else None

    def refuse(why: str) -> None:
        if (note := unused(earlier.name, why)) not in notes:
            notes.append(note)
            job.progress.say(note)

    def searched(own: Target) -> tuple[Refit, Presampled]:
        rounds = Rounds(own, job.settings, lambda draws: stays.append(modes.stays(draws)))
        windows = descent(own, own.reduction.encode(state.starts), job.settings)
        refit = Refit(Search(rounds, windows, None), earlier, has_same_u=bool(same))
        return refit, refit.searched(refuse)

    if earlier.later and not (same or earlier.has_shared_values):
        other = "the design has another row space" if is_alike else "the parameters differ"
        refuse(f"{other}, and its layers are tied to the old")
        return record
    target = same or target
    try:
        with job.progress.stage("pre-sample"):
            refit, pre = target.quickly(searched)
        plan = stages.learned(job, target, pre)
    except (BadRewrite, ChainDied):
        refuse("Stan could not run the search")
        return record
    if refit.is_whole:
        plan = _as_careful(plan, earlier.plan, keeps_thin=not job.settings.ess)
    elif kept := ", ".join(name for name in _names(refit.kept, sizes) if name in earlier.sizes):
        notes.append(f"aestan kept what {earlier.name} knew of {kept}, and learned the rest.")
    if refit.is_whole or len(refit.kept):
        record = replace(record, account=replace(record.account, like=earlier.name))
    record = stages.with_presamples(record.at(reduction=target.reduction), target, pre, stays)
    return record.at(plan=plan)


def _as_careful(plan: Plan, earlier: Plan, *, keeps_thin: bool) -> Plan:
    """With the shorter steps and longer chains that the earlier fit's failed runs led to."""
    if plan.stan_adapts or plan.corrected or earlier.corrected:
        return plan
    if earlier.adapt_delta:
        longest = min(filter(None, (plan.longest_step, earlier.longest_step)), default=0.0)
        plan = replace(plan, adapt_delta=earlier.adapt_delta, longest_step=longest)
    return replace(plan, thin=earlier.thin) if keeps_thin else plan


def _names(indices: Array, sizes: dict[str, int]) -> list[str]:
    return [
        name
        for (name, size), end in zip(sizes.items(), accumulate(sizes.values()), strict=True)
        if ((end - size <= indices) & (indices < end)).any()
    ]
