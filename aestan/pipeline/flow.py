"""The stages in order, from wherever a run's record stands."""

import math
from dataclasses import replace
from functools import partial

from aestan.common import meter
from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.control.ladder import HOME, Ladder
from aestan.engines.base import ChainDied, Miscomputed
from aestan.pipeline import stages, switching
from aestan.pipeline.checking import generated
from aestan.pipeline.job import Job
from aestan.pipeline.reusing import Reuse
from aestan.sampling.plan import Plan, plain_stan
from aestan.sampling.target import BadRewrite, Target
from aestan.storage.record import Record, Run, State


def through_stages(job: Job, record: Record) -> Record:
    """Pre-sample and learn. Then attempt the plan, and the ladder's while the check fails."""
    if not record.state.plan:
        record = _planned(job, record)
    while True:
        take_quicker_engine(job, record)
        target, stays = job.target(record.state), list[Array]()
        ladder = _ladder(job, target, record, stays)
        checked, run = stages.attempt(job, target, record, ladder)
        if not ladder:
            return checked
        ladder = ladder.after(run)
        best = ladder.better(record.state.set_aside, run)
        runs = [run, best] if best.verdict.failures else [best]
        with job.progress.stage("pre-sample"):
            plan, rungs = ladder.next_plan(runs)
        record = record.at(stays=(*checked.state.stays, *stays), rungs=rungs, presampled=ladder.pre)
        if plan:
            job.progress.tell(f"Sampling starts again: {plan.reason}.")
            record = _with_plan(record, plan).at(set_aside=best)
        elif best is run and run.is_finished:
            return checked.at(stays=record.state.stays)
        else:
            job.progress.tell("No other way looks better, so the best run so far stands.")
            record = _ending_with(record, best)


def take_quicker_engine(job: Job, record: Record) -> None:
    """Change engines only between runs, since they drop different constants from the density."""
    if not (record.state.walk or record.draws):
        with job.progress.stage("load"):
            problem = switching.for_gradients(job.problem, job.settings, record.state)
        job.take(problem, record.account)


def _planned(job: Job, record: Record) -> Record:
    if isinstance(job.method.plan, Plan):
        return record.at(plan=job.method.plan)
    reuse = Reuse(job, job.earlier, record) if job.earlier else None
    if reuse:
        record = record.at(reduction=reuse.reduction)
    target = job.target(record.state)
    if not record.state.presampled:
        job.checkpoints.keep(record := stages.presampled(job, target, record, reuse))
    assert record.state.presampled
    record = _with_plan(record, stages.learned(job, target, record.state.presampled))
    return reuse.acknowledged(record) if reuse else record


def _ladder(job: Job, target: Target, record: Record, stays: list[Array]) -> Ladder | None:
    """There is none for draws that the user already has, since those are never replaced."""
    state = record.state
    if not (job.method.has_ladder and state.presampled) or record.draws or state.is_last:
        return None
    witness = partial(stages.keep_stays, stays)
    return Ladder(target, job.settings, state.presampled, state.rungs, witness)


def _with_plan(record: Record, plan: Plan) -> Record:
    rungs = record.state.rungs
    if plan.stan_adapts and HOME not in rungs:
        rungs = (*rungs, HOME)
    return record.at(plan=plan, walk=None, pending=(), rungs=rungs, spent=meter.spent())


def _ending_with(record: Record, run: Run) -> Record:
    return record.going_on_with(run).at(set_aside=None, is_last=True, spent=meter.spent())


def _with_independent_draws(job: Job, record: Record) -> Job:
    """Without parameters, every draw is an effective one."""
    settings = job.settings
    if not settings.ess:
        return job
    draws = max(math.ceil(settings.ess / settings.chains), record.draws)
    return replace(job, settings=replace(settings, draws=min(draws, settings.draws)))


def complete(job: Job, record: Record) -> Record:
    """Take the run to its end. A step that proves wrong is dropped, with all that rests on it."""
    state = record.state
    if not state.starts.size:
        return generated(_with_independent_draws(job, record), record)
    job.checkpoints.keep(record)
    try:
        return through_stages(job, record)
    except switching.SHORTCOMINGS as error:
        with job.progress.stage("load"):
            compiled = job.problem.on_cmdstan(reason := switching.reason_for(error))
        if not (compiled or isinstance(error, Miscomputed)):
            raise
        job.take(compiled or job.problem, record.account)
        how = "on CmdStan" if compiled else "with that mended"
        job.progress.tell(f"Starting again {how}, since {reason}.")
        meter.set_spent(0)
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
        if not job.method.has_ladder:
            raise InputError(
                f"{job.problem.program.source.name}: --method {job.settings.method} needs a latent "
                f"program, but {error}. Use --method auto, or the other --engine."
            ) from None
        return complete(job, _after_mishap(job, f"the emitted program was dropped ({error})"))
    except ChainDied:
        reached = job.checkpoints.record
        has_no_other = reached.plan.stan_adapts and not reached.state.set_aside
        if reached.state.walk or has_no_other or not job.method.has_ladder:
            raise
        return complete(job, _after_mishap(job, "a chain died before the main run"))


def _after_mishap(job: Job, reason: str) -> Record:
    """Go on with the home chains. If they have had their turn, end with the best run so far."""
    record = job.checkpoints.record
    if (aside := record.state.set_aside) and HOME in record.state.rungs:
        return _ending_with(record, aside)
    job.progress.tell(f"Starting again with plain Stan, since {reason}.")
    plan = replace(plain_stan(reason), reduced=bool(record.state.presampled))
    return _with_plan(record, plan).at(is_last=False)
