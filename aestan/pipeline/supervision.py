"""Seeing a run through to a saved result, however it ends."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from aestan.common.errors import AestanError, AestanWarning, InputError
from aestan.common.progress import Progress
from aestan.inputs.problem import Problem
from aestan.output.result import Fit
from aestan.pipeline.flow import complete
from aestan.pipeline.methods import METHODS
from aestan.pipeline.stages import Job
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.files import DefaultOutput, Unsaved, check_writable, claimed
from aestan.storage.record import Record

FilePath = str | os.PathLike[str]


@contextmanager
def surroundings(
    output: FilePath | None, scheduler: Any, inputs: tuple[Any, ...]
) -> Iterator[tuple[Path | None, Any]]:
    """The claimed output file and the cluster's client, with BLAS kept off the chains' cores."""
    with ExitStack() as stack:
        path = client = None
        if output is not None:
            path = Path(output)
            check_writable(path, tuple(i for i in inputs if isinstance(i, str | os.PathLike)))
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
) -> Fit:
    """With `own_output`, the output file is this run's, and a stop may replace it."""
    checkpoints, settings = (
        Checkpoints(output, record, progress, problem.engine.printed),
        record.settings,
    )
    job = Job(problem, settings, METHODS[settings.method], progress, checkpoints, client)
    try:
        record = checkpoints.stamped(complete(job, record), complete=True)
        path = checkpoints.save(record, replaces=True)
    except (KeyboardInterrupt, AestanError, OSError, MemoryError) as error:
        return _stopped(checkpoints, own_output, error)
    return announced(Fit(record, path))


def _stopped(checkpoints: Checkpoints, own_output: bool, error: BaseException) -> Fit:
    """Keep what there is. Ctrl-C then returns it, and anything else says where it is."""
    record = checkpoints.record
    if isinstance(error, InputError | Unsaved) or not record.state.has_begun:
        raise error
    checkpoints.write()
    with suppress(AestanError, OSError, MemoryError):  # `resume` can still correct them
        record = checkpoints.salvage(record)
    record = checkpoints.stamped(record)
    path = checkpoints.save(record, replaces=own_output) if record.draws else checkpoints.latest
    if isinstance(error, KeyboardInterrupt):
        if not record.draws:
            raise error
        return announced(Fit(record, path))
    cause = str(error) if isinstance(error, AestanError) else f"The run stopped: {error!r}."
    kept = f" The run so far is saved in {path}: continue it with `aestan resume`." if path else ""
    raise AestanError(f"{cause.rstrip('.')}.{kept}") from None


def announced(result: Fit) -> Fit:
    for message in result.warnings:
        warnings.warn(message, AestanWarning, stacklevel=4)
    return result
