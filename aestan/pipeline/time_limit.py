"""`--max-time` in the pipeline: the time that is kept for the end, and the draws that are returned.

`common/meter.py` stops the work. Learning and warm-up each get half of the time that is left.
"""

import time
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace

import numpy as np

from aestan.common import meter
from aestan.common.errors import AestanError, InputError
from aestan.common.settings import Settings
from aestan.engines.base import STATS
from aestan.learning.planning import plan_full
from aestan.pipeline.checking import FEWEST_FOR_A_RANGE
from aestan.pipeline.job import Job
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target
from aestan.storage.netcdf import read_record
from aestan.storage.record import Record, State

_KEPT_SHARE = 0.1  # of the limit, for the part of the checks that does not grow with the draws
_PER_PARAMETER, _PER_COLUMN = 1e-6, 1e-7  # seconds to check and to save one value of one draw
_TIMED_DRAWS, _TIMED_SHARE = (1, 1, 4, 16, 64), 0.005
_LEAST_ITERATIONS, _LEAST_DEPTH = 100, 3  # enough iterations to tune, and then draw so many
_TOO_FEW = "{} draws per chain are too few to rule out missed modes and tails."


class NoDrawsInTime(AestanError):
    """The run has only a checkpoint to show for its time."""


def metered(job: Job, record: Record, max_time: float | None) -> AbstractContextManager[None]:
    """The limit counts from the start of the call, without any C++ compile."""
    if max_time is None:
        return nullcontext()
    spent = job.progress.elapsed - job.problem.engine.compile_seconds
    return meter.Meter((1 - _KEPT_SHARE) * max_time - spent, record.account.notes).running()


def hurried_plan(target: Target, pre: Presampled, settings: Settings) -> Plan:
    """The best coordinates so far. There is no time for Keras, or for plain Stan's warm-up."""
    return plan_full(target, replace(pre, settled=True), replace(settings, autoencoder="pca"))


def with_affordable_depth(job: Job) -> Settings:
    """In poor coordinates one deep tree could take all the time. Any depth gives valid draws."""
    settings, price = job.settings, job.progress.gradient_seconds
    if not ((own := meter.current()) and meter.is_hurried() and price):
        return settings
    steps = own.left / (_LEAST_ITERATIONS * settings.chains * settings.thin * price)
    depth = int(np.log2(max(steps, 2**_LEAST_DEPTH)))
    return replace(settings, max_depth=min(depth, settings.max_depth))


def price_outputs(job: Job, drawer: Drawer, record: Record) -> None:
    """Time the outputs where the chains stand, since generated quantities can cost anything."""
    if not ((own := meter.current()) and (walk := record.state.walk)):
        return
    chains, problem = len(walk.points), job.problem
    for number, draws in enumerate(_TIMED_DRAWS):
        began = time.perf_counter()
        z, stats = np.repeat(walk.points[:, None], draws, 1), np.zeros((chains, draws, len(STATS)))
        problem.model.outputs(np.concatenate(drawer.corrected(z, stats, 0)[0]), 0)
        seconds = time.perf_counter() - began
        if number and seconds > _TIMED_SHARE * own.left:  # the first call may load the program
            break
    values = _PER_PARAMETER * problem.parameters + _PER_COLUMN * problem.columns
    own.draw_seconds = seconds / draws + chains * values
    keep_time_for(record)


def keep_time_for(record: Record) -> None:
    if own := meter.current():
        own.draws = record.state.pending_draws


def remember(job: Job, drawn: Record, checked: Record) -> None:
    """Keep a checked run, in case the time ends while a safer one is under way."""
    if own := meter.current():
        own.draws = 0
        job.finished[:] = [replace(checked, state=replace(drawn.state, previewed=True))]


def best_so_far(job: Job) -> Record:
    """The run that is under way, with every check, or else an earlier one that has more draws.

    So a repeat replaces a failed run only once it has had the chance to show the same fault.
    """
    record = job.checkpoints.record
    earlier = job.finished[0] if job.finished else _saved_run(job)
    if earlier and earlier.draws >= record.drawn:
        return earlier
    if record.state.pending:
        whole = replace(record, settings=replace(record.settings, draws=record.drawn))
        record = replace(job.checkpoints.salvage(whole), settings=record.settings)
    if not record.draws:
        raise NoDrawsInTime("The time limit came before any draws were ready: raise --max-time.")
    if not record.state.previewed:  # it was being extended, and has nothing new to show
        return record.at(pending=(), previewed=True)
    if record.draws < FEWEST_FOR_A_RANGE:
        failures = record.verdict.failures or [_TOO_FEW.format(record.draws)]
        record = replace(record, verdict=replace(record.verdict, failures=failures))
    return record


def _saved_run(job: Job) -> Record | None:
    """The run that an earlier time limit left in the output file, while this one repeats it."""

    def marks(record: Record) -> tuple[object, ...]:
        inputs = record.source, record.account.data_fingerprint, record.state.starts.tobytes()
        return record.settings, record.layout, inputs

    if output := job.checkpoints.output:
        with suppress(InputError):
            saved = read_record(output)
            is_same = saved.is_cut_short and marks(saved) == marks(job.checkpoints.record)
            return saved if is_same and saved.draws >= FEWEST_FOR_A_RANGE else None
    return None


def rewound(record: Record) -> Record:
    """Where `resume` begins: at the stage that was cut short, unless its draws are of use."""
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
