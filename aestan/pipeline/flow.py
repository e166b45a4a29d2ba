"""The stages in order, from wherever a run's record stands."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from aestan.common import progress
from aestan.common.errors import AestanError, InputError
from aestan.engines.base import ChainDied, Miscomputed
from aestan.pipeline import stages
from aestan.pipeline.checking import generated
from aestan.pipeline.fallback import Outcome, next_plan, stands
from aestan.pipeline.job import Job
from aestan.pipeline.reusing import from_earlier
from aestan.sampling.plan import Plan, Presampled, plain_stan
from aestan.sampling.target import BadRewrite, Target
from aestan.storage.record import Record, State


def through_stages(job: Job, record: Record) -> Record:
    """Pre-sample and learn. Then attempt the plan, and safer ones while the check fails."""
    state = record.state
    target = job.target(state)
    pre, plan = state.presampled, state.plan
    if not plan and isinstance(job.method.plan, Plan):
        plan = job.method.plan
    if not plan:
        if not pre:
            pre, stays = stages.presampled(job, target, state.starts)
            record = stages.with_presamples(record, target, pre, (*state.stays, *stays))
            job.checkpoints.keep(record)
        plan = stages.learned(job, target, pre)
    run = stages.attempt(job, target, plan, record)
    # Draws that the user already has are never replaced.
    if not pre or record.draws or run.result.state.is_last:
        return run.result
    return _up_the_ladder(job, target, pre, record, run)


def _up_the_ladder(
    job: Job, target: Target, pre: Presampled, record: Record, run: stages.Attempt
) -> Record:
    """The best of this attempt and any safer ones, with all the draws that were asked for."""
    best = run
    while True:
        result = run.result
        outcome = Outcome(
            result.plan, result.verdict, target, pre, job.settings, result.stats, run.z
        )
        with job.progress.stage("pre-sample") if outcome.may_relearn else nullcontext():
            if outcome.may_relearn:
                progress.tell(f"Learning again from the draws, since {outcome.trouble}.")
            safer = target.quickly(partial(_safer, job, outcome))
        stays = (*result.state.stays, *outcome.stays)
        if not safer:
            break
        job.progress.tell(f"Sampling starts again: {safer.reason}.")
        run = stages.attempt(job, target, safer, record.at(walk=None, pending=(), stays=stays))
        if not stands(best.result, run.result):
            best = run
        elif not best.result.verdict.failures:
            stays = run.result.state.stays
            break
    if best is not run:
        job.progress.tell("That run did worse, so an earlier one stands.")
    elif best.is_finished:
        return best.result.at(stays=stays)
    if not best.is_finished:
        job.progress.tell("No other way looks better, so its chains go on.")
    return stages.carried_on(job, target, best, stays)


def _safer(job: Job, outcome: Outcome, target: Target) -> Plan | None:
    return next_plan(job.method.fallbacks, replace(outcome, target=target))


def _with_independent_draws(job: Job, record: Record) -> Job:
    """Without parameters, every draw is an effective one."""
    settings = job.settings
    if not settings.ess:
        return job
    draws = max(math.ceil(settings.ess / settings.chains), record.draws)
    return replace(job, settings=replace(settings, draws=min(draws, settings.draws)))


def complete(job: Job, record: Record) -> Record:
    """A step that proves wrong is dropped, with all that was learned on it."""
    state = record.state
    if not state.starts.size:
        return generated(_with_independent_draws(job, record), record)
    job.checkpoints.keep(record)
    job.finished.clear()
    try:
        if earlier := job.earlier:
            job = replace(job, earlier=None)
            job.checkpoints.keep(record := from_earlier(job, earlier, record))
        return through_stages(job, record)
    except Miscomputed as error:
        job.progress.tell(f"Starting again, since {error}. It is now mended.")
        afresh = replace(record, state=State(state.starts, state.regression, state.reduction))
        return complete(job, record.at(pending=()) if record.draws else afresh)
    except BadRewrite as error:
        if record.draws:
            raise AestanError(
                f"The stored latent program no longer runs: {error}. Fit again."
            ) from None
        if state.regression or state.reduction:
            record.account.notes.append(
                f"The folded program was dropped, and the fit began again: {error}."
            )
            job.progress.tell("Starting again, since the folded program proved wrong.")
            return complete(job, replace(record, state=State(state.starts)))
        if not job.method.fallbacks:
            raise InputError(
                f"{job.problem.program.source.name}: --method {job.settings.method} needs a latent "
                f"program, but {error}. Use --method auto, or the other --engine."
            ) from None
        reason = f"the emitted program was dropped ({error})"
    except ChainDied:
        reached = job.checkpoints.record
        if reached.state.walk or reached.plan.stan_adapts or not job.method.fallbacks:
            raise
        reason = "a chain died before the main run"
    job.progress.tell(f"Starting again with plain Stan, since {reason}.")
    stays = job.checkpoints.record.state.stays
    return complete(job, record.at(plan=plain_stan(reason), walk=None, pending=(), stays=stays))
