"""The stages. Each takes what it needs and returns what it made; `flow` puts them in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.diagnostics import lines, modes, tails
from aestan.diagnostics.check import are_too_many, check
from aestan.diagnostics.densities import has_own_gradient
from aestan.engines.base import DIVERGING
from aestan.inputs.problem import Problem
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import hierarchy
from aestan.learning.presample import presample
from aestan.learning.reuse import Earlier
from aestan.output.labels import coordinate_names
from aestan.pipeline.evidence import Evidence
from aestan.pipeline.fallback import can_shorten
from aestan.pipeline.methods import Method
from aestan.pipeline.outputs import outputs
from aestan.sampling import cost
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import STAN_WARMUP, Plan, Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import FIRST_STREAM, Sampler, Walk
from aestan.stan.columns import as_table, select
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.record import Record, State

# Far enough apart that no attempt reaches the random streams of the next.
_STREAMS_PER_ATTEMPT = 100_000_000
_SPOT_CHECKS, _RELEARNED_FROM = 16, 1200
_FEWEST_FOR_A_RANGE = 50
_MOST_WALKED = 40  # parameters; of more, only the shared ones

_FOREIGN_GRADIENT = (
    "The gradient does not match the log density. If the model has no jumps, such as rounding "
    "makes, the engine may be miscomputing it: compare with the other --engine."
)


@dataclass(frozen=True)
class Job:
    """What stays the same throughout a run."""

    problem: Problem
    settings: Settings
    method: Method
    progress: Progress
    checkpoints: Checkpoints
    client: Any
    earlier: Earlier | None = None


@dataclass(frozen=True)
class Corrected:
    """The latest draws, as (chains, draws, ...)."""

    theta: Array
    stats: dict[str, Array]
    variables: dict[str, Array]
    apart_in_z: bool  # whether the chains disagree there
    unreached: Array  # the values of θ with a tail that they missed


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


def corrected(job: Job, drawer: Drawer, record: Record) -> Corrected:
    """The pending draws as the model's own. The program is verified again, all along the run."""
    with job.progress.stage("correct"):
        z, table = record.state.joined_pending()
        drawer.loaded.verify(drawer.latent_of(drawer.plan, _spots(z)))
        theta, stats = drawer.corrected(z, table, record.draws)
        if drawer.plan.corrected:
            drawer.target.base.verify(drawer.target.reduction.encode(_spots(theta)))
        apart_in_z = modes.chains_disagree(z)
        unreached = _unreached(drawer, z, theta) if not record.draws else np.zeros(0, int)
        del z  # as large as the outputs
        return Corrected(
            theta,
            stats,
            outputs(job.problem, record.layout, theta, record.draws),
            apart_in_z,
            unreached,
        )


def checked(job: Job, drawer: Drawer, record: Record, latest: Corrected | None) -> Record:
    """With the latest draws added, and the verdict on all. Earlier chains count as evidence."""
    with job.progress.stage("check"):
        variables = _extended(record.variables, latest.variables if latest else {})
        stats = _extended(record.stats, latest.stats if latest else {})
        parameters = select(variables, record.account.parameters)
        derived = {name: values for name, values in variables.items() if name not in parameters}
        acceptance, stays = drawer.acceptance(stats), record.state.stays
        settings = replace(job.settings, thin=drawer.thin)
        verdict = check(parameters, derived, stats, settings, acceptance, drawer.plan.unreached)
        verdict.warnings += job.problem.engine.complaints
        if verdict.divergences:
            verdict.warnings += [
                f"Stan rejected some steps: {why}" for why in job.problem.engine.rejections
            ]
        # More draws do not mend these.
        verdict.failures += [text for text in record.verdict.failures if text in modes.FAILURES]
        verdict.warnings += [text for text in record.verdict.warnings if text == modes.LOWER_MODE]
        if latest and not job.settings.approximate:
            u = record.state.reduction.encode(latest.theta)
            if not verdict.failures and (
                latest.apart_in_z or modes.chains_disagree(as_table(parameters)[1])
            ):
                verdict.failures.append(modes.HIDDEN_MODES)
            is_whole = record.draws + u.shape[1] == job.settings.draws
            if is_whole and not verdict.failures:
                other = _other_mode(job, drawer.plan, record.state, u)
                kind = verdict.failures if other in modes.FAILURES else verdict.warnings
                kind += [other] if other else []
            if is_whole and not verdict.failures:
                whole = replace(record, variables=variables)
                verdict.warnings += _seen_along_lines(job, whole, latest.theta)
                verdict.warnings += _naming(tails.UNREACHED, whole, latest.unreached)
            if not has_own_gradient(job.problem.model.log_density, _spots(latest.theta)):
                verdict.warnings.append(_FOREIGN_GRADIENT)
            stays = (*stays, modes.stays(u))
    record = replace(record, variables=variables, stats=stats, verdict=verdict)
    return record.at(pending=(), stays=stays)


def concluded(job: Job, drawer: Drawer, record: Record) -> Record:
    latest = corrected(job, drawer, record) if record.state.pending else None
    return checked(job, drawer, record, latest) if latest or record.draws else record


def _previewed(job: Job, drawer: Drawer, record: Record) -> Record:
    """With draws to look at after a stop. They stay pending, since the attempt is not over."""
    return replace(concluded(job, drawer, record), state=replace(record.state, previewed=True))


def generated(job: Job, record: Record) -> Record:
    """All there is to do for a model without parameters."""
    with job.progress.stage("sample"):
        nothing = np.zeros((job.settings.chains, job.settings.draws - record.draws, 0))
        variables = _extended(
            record.variables, outputs(job.problem, record.layout, nothing, record.draws)
        )
    verdict = check({}, variables, {}, job.settings)
    verdict.warnings += job.problem.engine.complaints
    plan = Plan("full", "the model has no parameters")
    return replace(record, variables=variables, verdict=verdict).at(plan=plan)


def _other_mode(job: Job, plan: Plan, state: State, u: Array) -> str | None:
    if not state.stays or u.shape[1] < _FEWEST_FOR_A_RANGE:
        return None
    target = Target(job.problem, state.starts.shape[1], state.regression, state.reduction)
    is_invertible = plan.reduced and plan.stack.encode(u[0, 0]).size == u.shape[2]
    stack, places = plan.stack if is_invertible else Stack(), np.concatenate(state.stays)
    with np.errstate(all="ignore"):
        return target.quickly(lambda own: Evidence(own, stack, u, job.settings).other_mode(places))


def _seen_along_lines(job: Job, record: Record, theta: Array) -> list[str]:
    if theta.shape[1] < _FEWEST_FOR_A_RANGE:
        return []
    target, density = Target(job.problem, size := theta.shape[2]), partial(_quick_density, job)
    columns = np.arange(size) if size <= _MOST_WALKED else hierarchy(target).shared
    walked = lines.walk_out(theta, columns, density)
    if lines.has_unseen_peak(theta, walked):
        return [lines.UNSEEN_PEAK]
    return _naming(lines.NEGLECTED_TAIL, record, lines.neglected_tails(theta, walked, density))


def _unreached(drawer: Drawer, z: Array, theta: Array) -> Array:
    """Curved layers let a shared value move with the others held white, far beyond the draws."""
    plan, target = drawer.plan, drawer.target
    if plan.stack.is_linear or drawer.settings.approximate or z.shape[1] < _FEWEST_FOR_A_RANGE:
        return np.zeros(0, int)
    columns = plan.stack.leaders(hierarchy(target).possible_gauges)
    columns = np.arange(z.shape[2]) if z.shape[2] < target.dimension else columns
    density = partial(drawer.loaded.model.log_density, gradients=False)
    found = tails.unreached(z, columns[:_MOST_WALKED], lambda points: density(points)[0])
    return tails.most_alike(z[..., found], theta)


def _naming(warning: str, record: Record, columns: Array) -> list[str]:
    return (
        [warning.format(", ".join(np.array(coordinate_names(record))[columns]))]
        if len(columns)
        else []
    )


def _quick_density(job: Job, theta: Array) -> Array:
    target = Target(job.problem, theta.shape[1])
    return target.quickly(lambda own: own.probe(theta, gradients=False)[0])


def _spots(draws: Array) -> Array:
    return modes.spots(draws, _SPOT_CHECKS)


def _extended(earlier: dict[str, Array], later: dict[str, Array]) -> dict[str, Array]:
    if not (earlier and later):
        return earlier or later
    return {name: np.concatenate([values, later[name]], axis=1) for name, values in earlier.items()}
