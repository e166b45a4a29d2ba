"""Seeing a run through to a saved result, however it ends."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from aestan.common.errors import AestanError, AestanWarning, InputError
from aestan.output.result import Fit
from aestan.pipeline.run import Run
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.files import DefaultOutput, Unsaved, check_writable, claimed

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


def finish(run: Run, checkpoints: Checkpoints, own_output: bool) -> Fit:
    try:
        run.complete()
        record = run.snapshot(final=True)
        path = checkpoints.save(record, replaces=True)
    except (KeyboardInterrupt, AestanError, OSError, MemoryError) as error:
        return _stopped(run, checkpoints, own_output, error)
    return announced(Fit(record, path))


def _stopped(run: Run, checkpoints: Checkpoints, own_output: bool, error: BaseException) -> Fit:
    """Keep what there is. Ctrl-C then returns it, and anything else says where it is."""
    if isinstance(error, InputError | Unsaved) or not (run.state.presampled or run.record.draws):
        raise error
    checkpoints.offer(run.snapshot, now=True)
    with suppress(AestanError, OSError, MemoryError):  # `resume` can still correct them
        run.salvage()
    record = run.snapshot()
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
