"""The stages. Each takes what it needs and returns what it made; `flow` puts them in order."""

from dataclasses import replace
from functools import partial

from aestan import __version__
from aestan.common import meter, progress
from aestan.common.arrays import Array
from aestan.control import forecast
from aestan.control.home import burn_in
from aestan.control.ladder import Ladder
from aestan.control.search import Search
from aestan.control.trial import Trials
from aestan.diagnostics import modes
from aestan.diagnostics.check import Verdict
from aestan.diagnostics.enough import USUAL_RUN, Look
from aestan.pipeline import stopping, time_limit
from aestan.pipeline.checking import concluded
from aestan.pipeline.job import Job
from aestan.pipeline.reusing import Reuse
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import FIRST_STREAM, Sampler
from aestan.storage.record import Record, Run, State

# Far enough apart that no attempt reaches the random streams of the next.
_STREAMS_PER_ATTEMPT = 100_000_000


def tell_forecast(job: Job, state: State) -> None:
    """Say what a gradient costs, unless nobody is reading or the run is already under way."""
    if job.progress.is_shown and state.starts.size and not state.has_begun:
        with job.progress.stage("load"):
            seconds = forecast.gradient_seconds(job.target(state), state.starts)
            job.progress.plain_gradient_seconds = seconds
            forecast.tell_range(job.settings)


def presampled(job: Job, target: Target, record: Record, reuse: Reuse | None) -> Record:
    """Search for coordinates, and add the pre-samples and the places where their chains stayed."""
    stays, starts = [*record.state.stays], target.reduction.encode(record.state.starts)
    engine, trials = target.problem.engine, Trials(target, job.settings, partial(keep_stays, stays))
    posterior = record.source, record.account.data_fingerprint, job.settings.seed
    software = __version__, engine.description, engine.switches, bool(target.regression)
    journal = job.checkpoints.journal.opened(repr((posterior, software)))
    with job.progress.stage("pre-sample"), journal:
        search = Search.from_home(trials, burn_in(target, starts, job.settings))
        pre = reuse.searched(search, target) if reuse else search.run()
    return record.at(presampled=pre, stays=tuple(stays), spent=meter.spent())


def keep_stays(stays: list[Array], draws: Array) -> None:
    """Add where these (chains, draws, u) stayed, as evidence for the final check."""
    if len(draws):
        stays.append(modes.stays(draws))


def learned(job: Job, target: Target, pre: Presampled) -> Plan:
    planner = job.method.plan
    assert callable(planner)
    if job.method.has_ladder and meter.LEARNING_CUT in job.checkpoints.record.account.notes:
        planner = time_limit.hurried_plan
    with job.progress.stage("train"):
        return planner(target, pre, job.settings)


def attempt(job: Job, target: Target, record: Record, ladder: Ladder | None) -> tuple[Record, Run]:
    """Emit and verify the record's plan, warm up, sample, correct and check.

    Return the checked record, and the same run as it can go on. With a `ladder`, a run that is
    bound to fail ends early.
    """
    drawer, z = emitted(job, target, record.plan, record.state)
    account = replace(record.account, folded=drawer.loaded.folded)
    record = replace(record, account=account, program=drawer.loaded.program.text)
    job.checkpoints.keep(record)
    if record.state.walk:  # a resumed run must make the choices of an unbroken one
        meter.set_spent(record.state.spent)
    else:
        stream = FIRST_STREAM + (1 + len(record.state.rungs)) * _STREAMS_PER_ATTEMPT
        with job.progress.stage("warm-up"):
            walk = drawer.warmed_up(z, record.state.presampled, stream)
        record = record.at(walk=walk, goal=0, spent=meter.spent())
    if job.settings.ess:
        record, checked, is_finished = _until_enough(job, drawer, record, ladder)
    else:
        record = sampled(job, drawer, record, job.settings.draws, ladder)
        checked, is_finished = concluded(job, drawer, record), record.drawn >= job.settings.draws
    return checked, record.as_run(checked.verdict, is_finished=is_finished)


def emitted(job: Job, target: Target, plan: Plan, state: State) -> tuple[Drawer, Array]:
    """The plan's program, verified where the chains are, and their z."""
    kind, own = job.method.drawer, target if plan.reduced else target.unreduced()
    with job.progress.stage("emit"):
        if state.walk:
            z = kind.latent_of(plan, state.walk.points)
        elif state.presampled and state.presampled.home and plan.stan_adapts:
            z = state.presampled.home.points
        elif state.presampled and not plan.stan_adapts:
            ends = state.presampled.ends
            z = kind.encoded(plan, ends if plan.reduced else target.reduction.decode(ends))
        else:
            z = own.reduction.encode(state.starts)
        loaded = own.on_rows(plan.rows).load(plan.stack, z)
        sampler: Sampler = loaded.model if job.client is None else loaded.on_cluster(job.client)
    return kind(plan, own, loaded, sampler, time_limit.with_affordable_depth(job)), z


def sampled(job: Job, drawer: Drawer, record: Record, goal: int, ladder: Ladder | None) -> Record:
    """Add the draws that the record lacks of `goal`, as pending. Each block is a checkpoint."""
    settings, walk, drawn = job.settings, record.state.walk, record.drawn
    assert walk
    chains, salvage = len(walk.points), partial(previewed, job, drawer)
    whole_run = chains * goal * drawer.thin
    if settings.ess:
        whole_run = max(whole_run, min(USUAL_RUN, chains * settings.draws * drawer.thin))
    job.checkpoints.keep(record, salvage)
    time_limit.price_outputs(job, drawer, record)
    with job.progress.stage("sample", chains * goal, chains * drawn) as advance:
        progress.expect(chains * (goal - drawn) * drawer.thin * walk.steps)
        blocks = drawer.blocks(walk, goal - drawn)
        while record.drawn < goal:
            so_far = record.as_run(Verdict(), is_finished=False)
            if ladder and so_far.pending and ladder.is_hopeless(so_far, whole_run):
                break
            block, later = next(blocks)
            pending = (*record.state.pending, (block.points, block.stats))
            record = record.at(walk=later, pending=pending, spent=meter.spent())
            job.checkpoints.keep(record, salvage)
            time_limit.keep_time_for(record)
            advance(block.points.shape[1] * chains)
        progress.expect(0)
    return record


def _until_enough(
    job: Job, drawer: Drawer, record: Record, ladder: Ladder | None
) -> tuple[Record, Record, bool]:
    """The run with all its new draws pending, the same concluded, and whether it is finished.

    A glance decides whether to conclude, and the check's own figures whether that is the end.
    """
    rule = stopping.rule_for(record)
    first = rule.first_goal(stopping.as_checked(record) if record.draws else None)
    goal = min(max(record.state.goal or first, record.drawn), job.settings.draws)

    def gives_way(look: Look) -> bool:
        return look.draws < goal or (bool(ladder) and rule.is_poor(look))

    def next_goal(look: Look) -> int | None:
        further = None if gives_way(look) else rule.next_goal(look)
        return further if further and stopping.has_room(job, record, further) else None

    while True:
        record, further = sampled(job, drawer, record.at(goal=goal), goal, ladder), None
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


def previewed(job: Job, drawer: Drawer, record: Record) -> Record:
    """With draws to look at after a stop. They stay pending, since the attempt is not over."""
    checked = concluded(replace(job, settings=record.settings), drawer, record)
    return replace(checked, state=replace(record.state, previewed=True))


def shown(job: Job, record: Record) -> Record:
    """Preview the pending draws of a run whose program is not loaded."""
    drawer = emitted(job, job.target(record.state), record.plan, record.state)[0]
    return previewed(job, drawer, replace(record, program=drawer.loaded.program.text))
