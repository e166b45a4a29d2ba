"""Seeing a run through to a saved result, however it ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from aestan.common import meter
from aestan.common.arrays import at_most
from aestan.common.errors import AestanError, InputError
from aestan.common.meter import OutOfTime
from aestan.common.progress import Progress
from aestan.common.settings import whole_number
from aestan.common.warning import warn
from aestan.engines import engine_process
from aestan.engines.base import EngineCrashed, ProgramError
from aestan.inputs.data import path_of
from aestan.inputs.problem import Problem
from aestan.learning.reuse import Earlier
from aestan.output.result import Fit
from aestan.pipeline import stages
from aestan.pipeline.flow import complete, take_quicker_engine
from aestan.pipeline.job import Job
from aestan.pipeline.methods import METHODS
from aestan.pipeline.stopping import closed
from aestan.pipeline.time_limit import NoDrawsInTime, best_so_far, metered
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.files import DefaultOutput, Unsaved, check_writable, claimed
from aestan.storage.record import Record

FilePath = str | os.PathLike[str]

_REOPEN = (
    "This replaces a file that ArviZ may have open, and `from_netcdf` may then give the old "
    "draws. Use `fit.to_arviz()` or `aestan.load`."
)


@contextmanager
def surroundings(
    output: FilePath | None, scheduler: Any, cores: int | None, inputs: tuple[Any, ...]
) -> Iterator[tuple[Path | None, Any]]:
    """The claimed output file and the cluster's client, with BLAS kept off the chains' cores."""
    with ExitStack() as stack:
        path = client = None
        stack.callback(engine_process.release)
        stack.enter_context(at_most(None if cores is None else whole_number("cores", cores)))
        if output is not None:
            path = Path(output)
            check_writable(path, tuple(filter(None, map(path_of, inputs))))
            path = stack.enter_context(claimed(path, next_free=isinstance(output, DefaultOutput)))
        if scheduler is not None:
            from aestan.engines.cluster import connected

            client = stack.enter_context(connected(scheduler))
        stack.enter_context(threadpool_limits(1, "blas"))
        yield path, client


def finish(
    problem: Problem,
    record: Record,
    progress: Progress,
    output: Path | None,
    client: Any,
    *,
    own_output: bool,
    max_time: float | None,
    earlier: Earlier | None = None,
) -> Fit:
    """With `own_output`, the output file is this run's, and a stop may replace it."""
    checkpoints, settings = (
        Checkpoints(output, record, progress, problem.engine.printed),
        record.settings,
    )
    if (
        output
        and output.exists()
        and "xarray" in sys.modules
        and _REOPEN not in record.account.notes
    ):
        record.account.notes.append(_REOPEN)
    job = Job(problem, settings, METHODS[settings.method], progress, checkpoints, client, earlier)
    try:
        record = checkpoints.stamped(_within(max_time, job, record), complete=True)
        with progress.stage("save"):
            path = checkpoints.save(record, replaces=True)
        record = checkpoints.stamped(record, complete=True)  # a file cannot time its own writing
    except (KeyboardInterrupt, AestanError, OSError, MemoryError) as error:
        return _stopped(checkpoints, own_output, error, problem)
    return announced(Fit(record, path, problem.data))


def _within(max_time: float | None, job: Job, record: Record) -> Record:
    try:
        with metered(job, record, max_time):
            if record.state.starts.size and not record.state.presampled:
                take_quicker_engine(job, record)
            stages.tell_forecast(job, record.state)
            meter.set_spent(record.state.spent)
            return closed(complete(job, record))
    except OutOfTime:
        return best_so_far(job, partial(stages.shown, job))


def _stopped(
    checkpoints: Checkpoints, own_output: bool, error: BaseException, problem: Problem
) -> Fit:
    """Keep what there is. Ctrl-C then returns it, and anything else says where it is."""
    record = checkpoints.record
    if isinstance(error, InputError | ProgramError) and not record.state.has_begun:
        checkpoints.discard()
        raise error
    if isinstance(error, InputError | Unsaved):
        raise error
    checkpoints.write()
    with suppress(AestanError, OSError, MemoryError):  # `resume` can still correct them
        record = checkpoints.salvage(record)
    record = checkpoints.stamped(record)
    path = checkpoints.save(record, replaces=own_output) if record.draws else checkpoints.latest
    kept = f" The run so far is saved in {path}: continue it with `aestan resume`." if path else ""
    if isinstance(error, KeyboardInterrupt):
        if not record.draws:
            if kept:
                error.add_note(kept.strip())
            raise error
        return announced(Fit(record, path, problem.data))
    cause = str(error) if isinstance(error, AestanError) else f"The run stopped: {error!r}."
    if isinstance(error, MemoryError):
        cause = (
            "The run ran out of memory: ask for fewer --draws, or keep less with --thin or --var"
        )
    if isinstance(error, EngineCrashed) and not path:
        kept = " No checkpoint was written: give --output to keep one."
    kind = NoDrawsInTime if isinstance(error, NoDrawsInTime) else AestanError
    raise kind(f"{cause.rstrip('.')}.{kept}") from None


def announced(result: Fit) -> Fit:
    for message in result.warnings:
        warn(message)
    return result
