"""`--max-time` in the pipeline: the time that is kept for the end, and the draws that are returned.

`common/meter.py` stops the work. Learning and warm-up each get half of the time that is left.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from aestan.common import meter
from aestan.common.errors import AestanError
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.engines.base import STATS
from aestan.learning.planning import plan_full
from aestan.pipeline.checking import FEWEST_FOR_A_RANGE
from aestan.pipeline.job import Job
from aestan.pipeline.switching import for_outputs
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target
from aestan.storage.record import Record, Run, State

_KEPT_SHARE = 0.1  # of the limit, for the part of the checks that does not grow with the draws
_PER_PARAMETER, _PER_COLUMN = 1e-6, 1e-7  # seconds to check and to save one value of one draw
_TIMED_DRAWS, _TIMED_SHARE = (1, 1, 4, 16, 64), 0.005
_LEAST_ITERATIONS, _LEAST_DEPTH = 100, 3  # enough iterations to tune, and then draw so many
_TOO_FEW = "{} draws per chain are too few to rule out missed modes and tails."


class NoDrawsInTime(AestanError):
    """The run has only a checkpoint to show for its time."""


def metered(job: Job, record: Record, max_time: float | None) -> AbstractContextManager[None]:
    """The limit counts from the start of the call, without any C++ compile."""
    elapsed = job.progress.elapsed - job.progress.compile_seconds
    seconds = math.inf if max_time is None else (1 - _KEPT_SHARE) * max_time - elapsed
    return meter.Meter(seconds, record.account.notes).running()


def hurried_plan(target: Target, pre: Presampled, settings: Settings) -> Plan:
    """The best coordinates so far. There is no time for Keras, or for plain Stan's warm-up."""
    return plan_full(target, replace(pre, settled=True), replace(settings, autoencoder="pca"))


def with_affordable_depth(job: Job) -> Settings:
    """In poor coordinates one deep tree could take all the time. Any depth gives valid draws."""
    settings, price = job.settings, job.progress.gradient_seconds
    if not ((own := meter.timed()) and meter.is_hurried() and price):
        return settings
    steps = own.left / (_LEAST_ITERATIONS * settings.chains * settings.thin * price)
    depth = int(np.log2(max(steps, 2**_LEAST_DEPTH)))
    return replace(settings, max_depth=min(depth, settings.max_depth))


def price_outputs(job: Job, drawer: Drawer, record: Record) -> None:
    """Time the outputs where the chains stand, since generated quantities can cost anything."""
    if not ((own := meter.timed()) and (walk := record.state.walk)):
        return
    chains, problem, model = len(walk.points), job.problem, None
    for number, draws in enumerate(_TIMED_DRAWS):
        began = time.perf_counter()
        z, stats = np.repeat(walk.points[:, None], draws, 1), np.zeros((chains, draws, len(STATS)))
        theta = np.concatenate(drawer.corrected(z, stats, 0)[0])
        model = model or for_outputs(problem, theta, chains * job.settings.draws)
        model.outputs(theta, 0)
        seconds = time.perf_counter() - began
        if number and seconds > _TIMED_SHARE * own.left:  # the first call may load the program
            break
    values = _PER_PARAMETER * problem.parameters + _PER_COLUMN * problem.columns
    own.draw_seconds = seconds / draws + chains * values
    keep_time_for(record)


def keep_time_for(record: Record) -> None:
    if own := meter.timed():
        aside = record.state.set_aside
        own.draws = max(record.state.pending_draws, aside.draws if aside else 0)


def best_so_far(job: Job, preview: Callable[[Record], Record]) -> Record:
    """Return the run that is under way, with every check, or an earlier one that has more draws.

    So a repeat replaces a failed run only once it has had the chance to show the same fault.
    """
    record, salvage = job.checkpoints.record, job.checkpoints.salvage
    if (aside := record.state.set_aside) and aside.draws >= record.drawn:
        record, salvage = _swapped(record, aside), preview
    if record.state.pending:
        whole = replace(record, settings=replace(record.settings, draws=record.drawn))
        record = replace(salvage(whole), settings=record.settings)
    if not record.draws:
        raise NoDrawsInTime("The time limit came before any draws were ready: raise --max-time.")
    if not record.state.previewed:  # it was being extended, and has nothing new to show
        return record.at(pending=(), previewed=True)
    if record.draws < FEWEST_FOR_A_RANGE:
        failures = record.verdict.failures or [_TOO_FEW.format(record.draws)]
        record = replace(record, verdict=replace(record.verdict, failures=failures))
    return record


def _swapped(record: Record, other: Run) -> Record:
    """Set the run that is under way aside, unchecked, and put the other in its place."""
    own = replace(record.as_run(Verdict(), is_finished=False), is_checked=False)
    return record.going_on_with(other).at(set_aside=own)


def rewound(record: Record) -> Record:
    """Where `resume` begins: at the stage that was cut short, unless its draws are of use."""
    if (later := record.state.set_aside) and not later.is_checked:  # an earlier run was shown
        shown = record.as_run(record.verdict, is_finished=False)
        return record.without_preview().going_on_with(later).at(set_aside=shown)
    are_useful = record.drawn >= FEWEST_FOR_A_RANGE and not record.verdict.failures
    record = record.without_preview()
    state, notes = record.state, record.account.notes
    if are_useful or record.draws:
        if meter.LEARNING_CUT in notes and meter.HURRIED not in notes:
            notes.append(meter.HURRIED)
    elif record.learning_is_unfinished:
        record = replace(record, state=State(state.starts, state.regression, state.reduction))
    elif meter.WARMUP_CUT in notes:
        record = record.at(walk=None, pending=())
    # These notes go, or a later `resume` would go back for them.
    notes[:] = [note for note in notes if note not in (meter.LEARNING_CUT, meter.WARMUP_CUT)]
    return record
