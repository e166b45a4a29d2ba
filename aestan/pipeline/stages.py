"""The stages. Each takes what it needs and returns what it made; `flow` puts them in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aestan import __version__
from aestan.common import meter, progress
from aestan.common.arrays import Array
from aestan.diagnostics import modes
from aestan.diagnostics.check import are_too_many
from aestan.diagnostics.enough import USUAL_RUN, Look
from aestan.learning import forecast
from aestan.learning.presample import presample
from aestan.pipeline import stopping, time_limit
from aestan.pipeline.checking import concluded
from aestan.pipeline.fallback import can_shorten
from aestan.pipeline.job import Job
from aestan.sampling import cost
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import STAN_WARMUP, Plan, Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import FIRST_STREAM, Sampler, Walk
from aestan.storage.record import Record, State

# Far enough apart that no attempt reaches the random streams of the next.
_STREAMS_PER_ATTEMPT = 100_000_000
_RELEARNED_FROM = 1200


def tell_forecast(job: Job, state: State) -> None:
    """Say what a gradient costs, unless nobody is reading or the run is already under way."""
    if job.progress.is_shown and state.starts.size and not state.has_begun:
        with job.progress.stage("load"):
            timed = partial(forecast.gradient_seconds, starts=state.starts)
            job.progress.plain_gradient_seconds = job.target(state).quickly(timed)
            forecast.tell_range(job.settings)


def presampled(job: Job, target: Target, starts: Array) -> tuple[Presampled, tuple[Array, ...]]:
    """The pre-samples, and where their chains stayed."""
    stays: list[Array] = []
    starts, record = target.reduction.encode(starts), job.checkpoints.record

    def searched(own: Target) -> Presampled:
        engine = own.problem.engine
        posterior = record.source, record.account.data_fingerprint, job.settings.seed
        software = __version__, engine.description, engine.switches, bool(own.regression)
        with job.checkpoints.journal.opened(repr((posterior, software))):
            return presample(
                own, starts, job.settings, lambda draws: stays.append(modes.stays(draws))
            )

    with job.progress.stage("pre-sample"):
        pre = target.quickly(searched)
    return pre, tuple(stays)


def with_presamples(
    record: Record, target: Target, pre: Presampled, stays: Sequence[Array]
) -> Record:
    """And with their prediction for plain Stan, which outlives them."""
    transitions = record.settings.chains * (STAN_WARMUP + record.settings.expected_transitions)
    steps = pre.plain_seconds / (transitions * cost.gradient_seconds(target.unreduced()))
    account = replace(record.account, plain_steps=float(steps) if np.isfinite(steps) else 0.0)
    return replace(record, account=account).at(presampled=pre, stays=tuple(stays))


def learned(job: Job, target: Target, pre: Presampled) -> Plan:
    planner = job.method.plan
    assert callable(planner)
    if job.method.fallbacks and meter.LEARNING_CUT in job.checkpoints.record.account.notes:
        planner = time_limit.hurried_plan
    with job.progress.stage("train"):
        return target.quickly(lambda own: planner(own, pre, job.settings))


class Attempt(NamedTuple):
    """One plan's run."""

    result: Record
    z: Array  # some of its draws, as (chains, draws, z)
    drawn: Record  # with those still pending, so that it can go on
    is_finished: bool  # otherwise it ended early, in the hope of a safer plan


def attempt(job: Job, target: Target, plan: Plan, record: Record) -> Attempt:
    """Emit and verify, warm up, sample, correct and check."""
    drawer, z = emitted(job, target, plan, record.state)
    account = replace(record.account, folded=drawer.loaded.folded)
    record = replace(record, account=account, program=drawer.loaded.program.text).at(plan=plan)
    job.checkpoints.keep(record)
    if not record.state.walk:
        walk = warmed_up(job, drawer, z, record.state.presampled)
        record = record.at(walk=walk, goal=0, is_last=False)
    if job.settings.ess:
        record, result, is_finished = _until_enough(job, drawer, record)
    else:
        record = sampled(job, drawer, record, job.settings.draws)
        result, is_finished = concluded(job, drawer, record), record.drawn >= job.settings.draws
    time_limit.remember(job, record, result)
    if record.state.pending:
        every = 1 + record.state.pending_draws * len(z) // _RELEARNED_FROM
        z = np.concatenate([points for points, _ in record.state.pending], axis=1)[:, ::every]
    return Attempt(result, z.copy(), record, is_finished)


def carried_on(job: Job, target: Target, run: Attempt, stays: tuple[Array, ...]) -> Record:
    """An attempt with all its draws, and checked against where every other chain has been."""
    return attempt(job, target, run.drawn.plan, run.drawn.at(stays=stays, is_last=True)).result


def emitted(job: Job, target: Target, plan: Plan, state: State) -> tuple[Drawer, Array]:
    """The plan's program, verified where the chains are, and their z."""
    kind, own = job.method.drawer, target if plan.reduced else target.unreduced()
    with job.progress.stage("emit"):
        if state.walk:
            z = kind.latent_of(plan, state.walk.points)
        elif state.presampled and not plan.stan_adapts:
            ends = state.presampled.ends
            z = kind.encoded(plan, ends if plan.reduced else target.reduction.decode(ends))
        else:
            z = own.reduction.encode(state.starts)
        loaded = own.on_rows(plan.rows).load(plan.stack, z)
        sampler: Sampler = loaded.model if job.client is None else loaded.on_cluster(job.client)
    return kind(plan, own, loaded, sampler, time_limit.with_affordable_depth(job)), z


def warmed_up(job: Job, drawer: Drawer, z: Array, pre: Presampled | None) -> Walk:
    attempt = 2 - drawer.plan.corrected + drawer.plan.stan_adapts + 2 * (drawer.plan.thin > 1)
    with job.progress.stage("warm-up"):
        return drawer.warmed_up(z, pre, FIRST_STREAM + attempt * _STREAMS_PER_ATTEMPT)


def sampled(job: Job, drawer: Drawer, record: Record, goal: int) -> Record:
    """With the draws that it lacked of `goal`, as pending. Every block is offered as a checkpoint.

    It ends sooner if its divergences would fail a whole run, and a safer plan may follow.
    """
    settings, walk, drawn = job.settings, record.state.walk, record.drawn
    assert walk
    chains, salvage = len(walk.points), partial(previewed, job, drawer)
    may_stop = _has_remedy(job, record) and can_shorten(drawer.plan, settings)
    whole_run = chains * goal * drawer.thin
    if settings.ess:
        whole_run = max(whole_run, min(USUAL_RUN, chains * settings.draws * drawer.thin))
    job.checkpoints.keep(record, salvage)
    time_limit.price_outputs(job, drawer, record)
    with job.progress.stage("sample", chains * goal, chains * drawn) as advance:
        progress.expect(chains * (goal - drawn) * drawer.thin * walk.steps)
        blocks = drawer.blocks(walk, goal - drawn)
        while record.drawn < goal:
            if may_stop and are_too_many(record.state.pending_divergences, whole_run):
                break
            block, later = next(blocks)
            pending = (*record.state.pending, (block.points, block.stats))
            job.checkpoints.keep(record := record.at(walk=later, pending=pending), salvage)
            time_limit.keep_time_for(record)
            advance(block.points.shape[1] * chains)
        progress.expect(0)
    return record


def _until_enough(job: Job, drawer: Drawer, record: Record) -> tuple[Record, Record, bool]:
    """The run with all its new draws pending, the same concluded, and whether it is finished.

    A glance decides whether to conclude, and the check's own figures whether that is the end.
    """
    rule, has_remedy = stopping.rule_for(record), _has_remedy(job, record)
    first = rule.first_goal(stopping.as_checked(record) if record.draws else None)
    goal = min(max(record.state.goal or first, record.drawn), job.settings.draws)

    def gives_way(look: Look) -> bool:
        return look.draws < goal or (has_remedy and rule.is_poor(look))

    def next_goal(look: Look) -> int | None:
        further = None if gives_way(look) else rule.next_goal(look)
        return further if further and stopping.has_room(job, record, further) else None

    while True:
        record, further = sampled(job, drawer, record.at(goal=goal), goal), None
        if not record.draws:  # earlier draws are kept only as the user has them
            with job.progress.stage("check"):
                further = next_goal(look := stopping.glance(drawer, record))
        if not further:
            # Divergences that cut a run short leave it unfinished, and not worth every check.
            result = concluded(
                replace(job, settings=replace(job.settings, draws=goal)), drawer, record
            )
            further = next_goal(look := stopping.as_checked(result))
        if not further:
            return record, result, not (gives_way(look) and rule.next_goal(look))
        job.progress.tell(stopping.why_further(rule, look, further))
        goal = further


def _has_remedy(job: Job, record: Record) -> bool:
    """Whether a safer plan may follow. Draws that the user already has are never replaced."""
    state = record.state
    is_open = not (record.draws or state.is_last or record.plan.stan_adapts)
    return bool(job.method.fallbacks and state.presampled and is_open)


def previewed(job: Job, drawer: Drawer, record: Record) -> Record:
    """With draws to look at after a stop. They stay pending, since the attempt is not over."""
    checked = concluded(replace(job, settings=record.settings), drawer, record)
    return replace(checked, state=replace(record.state, previewed=True))
