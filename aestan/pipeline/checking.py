"""The last stages: from pending draws to the model's own, and the verdict on them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aestan.common import meter, progress
from aestan.common.arrays import Array
from aestan.diagnostics import lines, modes, tails
from aestan.diagnostics.check import check
from aestan.diagnostics.densities import has_own_gradient
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import hierarchy
from aestan.output.labels import coordinate_names
from aestan.pipeline.evidence import Evidence, Finding
from aestan.pipeline.job import Job
from aestan.pipeline.locating import located
from aestan.pipeline.nan_gradients import name_the_cause
from aestan.pipeline.necks import plateaus
from aestan.pipeline.outputs import outputs
from aestan.pipeline.switching import review_by_build
from aestan.sampling import cost
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import Plan
from aestan.sampling.target import Target
from aestan.stan.columns import as_table, select
from aestan.storage.record import Record

_SPOT_CHECKS = 16
FEWEST_FOR_A_RANGE = 50  # per chain: the checks for missed modes and tails need so many draws
_MOST_WALKED = 40  # parameters; of more, only the shared ones

_FOREIGN_GRADIENT = (
    "The gradient does not match the log density. If the model has no jumps, such as rounding "
    "makes, the engine may be miscomputing it: compare with the other --engine."
)


@dataclass(frozen=True)
class Corrected:
    """The latest draws, as (chains, draws, ...)."""

    theta: Array
    stats: dict[str, Array]
    variables: dict[str, Array]
    apart_in_z: bool  # whether the chains disagree there
    unreached: Array  # for each value of θ, the share of the mass in a tail that they missed


def corrected(job: Job, drawer: Drawer, record: Record) -> Corrected:
    """The pending draws as the model's own. The program is verified again, all along the run."""
    with job.progress.stage("correct"):
        z, table = record.state.joined_pending()
        drawer.loaded.verify(drawer.latent_of(drawer.plan, _spots(z)))
        theta, stats = drawer.corrected(z, table, record.draws)
        if drawer.plan.corrected:
            drawer.target.base.verify(drawer.target.reduction.encode(_spots(theta)))
        apart_in_z = modes.chains_disagree(z)
        unreached = _unreached(drawer, z, theta)
        meter.add(len(z) * z.shape[1] * cost.output_seconds(drawer.target))
        del z  # as large as the outputs
        variables = outputs(job.problem, record.layout, theta, record.draws)
        review_by_build(job.problem, _spots(theta))
        return Corrected(theta, stats, variables, apart_in_z, unreached)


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
        verdict.failures += modes.among(record.verdict.failures)
        verdict.warnings += modes.among(record.verdict.warnings, [modes.LOWER_MODE])
        verdict.failures += modes.among(record.verdict.failures, [tails.MUCH_UNREACHED])
        verdict.warnings += modes.among(record.verdict.warnings, [tails.UNREACHED])
        if latest and not job.settings.approximate:
            u = record.state.reduction.encode(latest.theta)
            if not verdict.failures and (
                latest.apart_in_z or modes.chains_disagree(as_table(parameters)[1])
            ):
                verdict.failures.append(modes.HIDDEN_MODES)
            is_whole = record.draws + u.shape[1] == job.settings.draws
            whole, place = replace(record, variables=variables, verdict=verdict), None
            if is_whole and not verdict.failures:
                _check_tails(job, whole, latest, u)
            if is_whole and not verdict.failures and (other := _other_mode(job, drawer, record, u)):
                if other.text in modes.FAILURES:
                    verdict.failures.append(other.text)
                    place = record.state.reduction.decode(other.place)
                elif other.text not in verdict.warnings:
                    verdict.warnings.append(other.text)
            if is_whole and not verdict.failures:
                if u.shape[1] >= FEWEST_FOR_A_RANGE and not other:
                    stays = ()  # they are accounted for, so these draws stand for them
                verdict.warnings += _seen_along_lines(job, whole, latest.theta)
            if not has_own_gradient(job.problem.model.log_density, _spots(latest.theta)):
                verdict.warnings.append(_FOREIGN_GRADIENT)
            stays = (*stays, modes.stays(u))
            is_explained = name_the_cause(verdict, drawer, replace(record, variables=variables))
            if verdict.failures and not (drawer.plan.corrected or is_explained):
                failed = replace(record, variables=variables, stats=stats, verdict=verdict)
                causes = located(job.problem, failed, latest.theta, record.verdict, place)
                verdict.failures[:0] = causes
    record = replace(record, variables=variables, stats=stats, verdict=verdict)
    return record.at(pending=(), stays=stays)


@meter.paused()  # a time limit never costs draws their verdict
def concluded(job: Job, drawer: Drawer, record: Record) -> Record:
    latest = corrected(job, drawer, record) if record.state.pending else None
    return checked(job, drawer, record, latest) if latest or record.draws else record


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


def _other_mode(job: Job, drawer: Drawer, record: Record, u: Array) -> Finding | None:
    plan, state = drawer.plan, record.state
    if u.shape[1] < FEWEST_FOR_A_RANGE:
        return None
    is_invertible = plan.reduced and plan.stack.encode(u[0, 0]).size == u.shape[2]
    stack = plan.stack if is_invertible else Stack()
    loaded = drawer.loaded.model if is_invertible and plan.rows is None else None
    progress.doing("Checking for other modes")
    with np.errstate(all="ignore"):
        evidence = Evidence(job.target(state), stack, u, job.settings, loaded)
        earlier = evidence.other_mode(np.concatenate(state.stays)) if state.stays else None
        if earlier and earlier.text in modes.FAILURES:
            return earlier
        return evidence.missed_region() or earlier


def _seen_along_lines(job: Job, record: Record, theta: Array) -> list[str]:
    if theta.shape[1] < FEWEST_FOR_A_RANGE:
        return []
    progress.doing("Checking for peaks and tails beyond the draws")
    target, density = Target(job.problem, size := theta.shape[2]), partial(_density, job)
    columns = np.arange(size) if size <= _MOST_WALKED else hierarchy(target).shared
    walked = lines.walk_out(theta, columns, density)
    if lines.has_unseen_peak(theta, walked):
        return [lines.UNSEEN_PEAK]
    return _naming(lines.NEGLECTED_TAIL, record, lines.neglected_tails(theta, walked, density))


def _check_tails(job: Job, record: Record, latest: Corrected, u: Array) -> None:
    """Adds to the record's verdict any tails with mass that the latest draws never reached."""
    if u.shape[1] < FEWEST_FOR_A_RANGE:
        return
    progress.doing("Checking for mass in the necks of scales")
    with np.errstate(all="ignore"):
        found = plateaus(job.target(record.state), u)
    shares = np.maximum(latest.unreached, tails.for_most_alike(found, u, latest.theta))
    verdict, is_much = record.verdict, shares > tails.MUCH
    verdict.failures += _naming(tails.MUCH_UNREACHED, record, np.flatnonzero(is_much))
    slight = _naming(tails.UNREACHED, record, np.flatnonzero((shares > 0) & ~is_much))
    verdict.warnings += [text for text in slight if text not in verdict.warnings]


def _unreached(drawer: Drawer, z: Array, theta: Array) -> Array:
    """Curved layers let a shared value move with the others held white, far beyond the draws."""
    plan, target = drawer.plan, drawer.target
    if plan.stack.is_linear or drawer.settings.approximate or z.shape[1] < FEWEST_FOR_A_RANGE:
        return np.zeros(theta.shape[2])
    columns = plan.stack.leaders(hierarchy(target).possible_gauges)
    columns = (np.arange(z.shape[2]) if z.shape[2] < target.dimension else columns)[:_MOST_WALKED]
    density = partial(drawer.loaded.model.log_density, gradients=False)
    shares = tails.unreached(z, columns, lambda points: density(points)[0])
    return tails.for_most_alike(shares, z[..., columns], theta)


def _naming(warning: str, record: Record, columns: Array) -> list[str]:
    return (
        [warning.format(", ".join(np.array(coordinate_names(record))[columns]))]
        if len(columns)
        else []
    )


def _density(job: Job, theta: Array) -> Array:
    return Target(job.problem, theta.shape[1]).probe(theta, gradients=False)[0]


def _spots(draws: Array) -> Array:
    return modes.spots(draws, _SPOT_CHECKS)


def _extended(earlier: dict[str, Array], later: dict[str, Array]) -> dict[str, Array]:
    if not (earlier and later):
        return earlier or later
    return {name: np.concatenate([values, later[name]], axis=1) for name, values in earlier.items()}
