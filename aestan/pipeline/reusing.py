"""`like`: an attempt with an earlier fit's decoder, before anything is learned afresh."""

from dataclasses import replace

from aestan.common.arrays import Array
from aestan.diagnostics import modes
from aestan.engines.base import ChainDied
from aestan.learning.reuse import Earlier, Unsuited, reusable_target, reused
from aestan.pipeline import stages
from aestan.pipeline.earlier import unused
from aestan.pipeline.fallback import Outcome
from aestan.pipeline.job import Job
from aestan.sampling.target import BadRewrite, Target
from aestan.storage.record import Record

_POOR = 0.1  # effective draws per draw


def from_earlier(job: Job, earlier: Earlier, record: Record) -> Record:
    """With draws, or if a short round or the whole run goes poorly, with a note on why not."""
    state, stays = record.state, list[Array]()
    own = Target(job.problem, state.starts.shape[1], state.regression, state.reduction)
    target = reusable_target(own, earlier)
    try:
        with job.progress.stage("pre-sample"):
            pre, plan = target.quickly(
                lambda quick: reused(quick, earlier, state.starts, job.settings, stays.append)
            )
        begun = replace(record, account=replace(record.account, like=earlier.name))
        begun = stages.with_presamples(begun.at(reduction=target.reduction), target, pre, stays)
        result, z = stages.attempt(job, target, plan or stages.learned(job, target, pre), begun)
        run = Outcome(result.plan, result.verdict, target, pre, job.settings, result.stats, z)
        if not _is_poor(run):
            return result
        why = "a run with its decoder went poorly"
    except Unsuited as error:
        why = str(error)
    except (BadRewrite, ChainDied):
        why = "Stan cannot run its decoder here"
    record.account.notes.append(unused(earlier.name, why))
    evidence = (own.reduction.encode(target.reduction.decode(stay)) for stay in stays)
    return record.at(stays=tuple(evidence))


def _is_poor(run: Outcome) -> bool:
    """Whether it failed for any reason but a small number of draws."""
    has_modes = any(text in modes.FAILURES for text in run.verdict.failures)
    return has_modes or run.doubtful or run.verdict.diverged_often or run.mixed_below(_POOR)
