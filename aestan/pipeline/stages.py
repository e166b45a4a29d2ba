"""The stages. Each takes what it needs and returns what it made; `flow` puts them in order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics import modes
from aestan.diagnostics.check import are_too_many
from aestan.engines.base import DIVERGING
from aestan.learning.presample import presample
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


def presampled(job: Job, target: Target, starts: Array) -> tuple[Presampled, tuple[Array, ...]]:
    """The pre-samples, and where their chains stayed."""
    stays: list[Array] = []
    with job.progress.stage("pre-sample"):
        starts = target.reduction.encode(starts)
        pre = target.quickly(
            lambda own: presample(
                own, starts, job.settings, lambda draws: stays.append(modes.stays(draws))
            )
        )
    return pre, tuple(stays)


def with_presamples(
    record: Record, target: Target, pre: Presampled, stays: Sequence[Array]
) -> Record:
    """And with their prediction for plain Stan, which outlives them."""
    transitions = record.settings.chains * (STAN_WARMUP + record.settings.transitions)
    steps = pre.plain_seconds / (transitions * cost.gradient_seconds(target.unreduced()))
    account = replace(record.account, plain_steps=float(steps) if np.isfinite(steps) else 0.0)
    return replace(record, account=account).at(presampled=pre, stays=tuple(stays))


def learned(job: Job, target: Target, pre: Presampled) -> Plan:
    planner = job.method.plan
    assert callable(planner)
    with job.progress.stage("train"):
        return target.quickly(lambda own: planner(own, pre, job.settings))


def attempt(job: Job, target: Target, plan: Plan, record: Record) -> tuple[Record, Array]:
    """Emit and verify, warm up, sample, correct and check. Some of its z come too."""
    drawer, z = emitted(job, target, plan, record.state)
    account = replace(record.account, folded=drawer.loaded.folded)
    record = replace(record, account=account, program=drawer.loaded.program.text).at(plan=plan)
    job.checkpoints.keep(record)
    walk = record.state.walk or warmed_up(job, drawer, z, record.state.presampled)
    has_remedy = bool(job.method.fallbacks and record.state.presampled and not record.draws)
    may_stop = has_remedy and can_shorten(plan, job.settings)
    record = sampled(job, drawer, walk, record, may_stop=may_stop)
    if record.state.pending:
        every = 1 + record.state.pending_draws * len(z) // _RELEARNED_FROM
        z = record.state.joined_pending()[0][:, ::every].copy()
    return concluded(job, drawer, record), z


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
        sampler: Sampler = loaded.model
        if job.client is not None:
            from aestan.engines.cluster import ClusterSampler, Shipment

            program, problem = loaded.program, job.problem
            shipment = Shipment(
                problem.engine.name, program.source, program.is_emitted, loaded.data, problem.seed
            )
            sampler = ClusterSampler(job.client, shipment, problem.engine.rejections)
    return kind(plan, own, loaded, sampler, job.settings), z


def warmed_up(job: Job, drawer: Drawer, z: Array, pre: Presampled | None) -> Walk:
    attempt = 2 - drawer.plan.corrected + drawer.plan.stan_adapts + 2 * (drawer.plan.thin > 1)
    with job.progress.stage("warm-up"):
        return drawer.warmed_up(z, pre, FIRST_STREAM + attempt * _STREAMS_PER_ATTEMPT)


def sampled(job: Job, drawer: Drawer, walk: Walk, record: Record, *, may_stop: bool) -> Record:
    """With the draws that it still lacked, as pending. Every block is offered as a checkpoint.

    With `may_stop`, it ends once its divergences alone would fail the whole run.
    """
    chains, wanted = (
        len(walk.points),
        job.settings.draws - record.draws - record.state.pending_draws,
    )
    salvage = partial(_previewed, job, drawer)
    job.checkpoints.keep(record := record.at(walk=walk), salvage)
    with job.progress.stage("sample", wanted * chains) as advance:
        for block, later in drawer.blocks(walk, wanted):
            record = record.at(
                walk=later, pending=(*record.state.pending, (block.points, block.stats))
            )
            advance(block.points.shape[1] * chains)
            job.checkpoints.keep(record, salvage)
            divergences = sum(stats[..., DIVERGING].sum() for _, stats in record.state.pending)
            if may_stop and are_too_many(divergences, chains * job.settings.draws * drawer.thin):
                break
    return record


def _previewed(job: Job, drawer: Drawer, record: Record) -> Record:
    """With draws to look at after a stop. They stay pending, since the attempt is not over."""
    return replace(concluded(job, drawer, record), state=replace(record.state, previewed=True))
