"""Child processes and threads that end when we do."""

import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

Result = TypeVar("Result")

_KEPT_BYTES = 20_000


@dataclass(frozen=True)
class Finished:
    status: int  # negative: the signal that killed it
    output: str  # the end of standard output and error


def run(
    command: Sequence[str], folder: Path | None = None, environment: Mapping[str, str] | None = None
) -> Finished:
    """Ctrl-C kills the command with its descendants."""
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, **(environment or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        except OSError as error:
            return Finished(1, str(error))
        try:
            return Finished(process.wait(), _tail(log))
        finally:
            _kill(process)


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """A daemon thread, which an interrupted program does not wait for."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _kill(process: subprocess.Popen[bytes]) -> None:
    """A killed compile may have left its compiler running, so this goes by the whole group."""
    if process.poll() != 0:
        with suppress(ProcessLookupError, PermissionError):
            if hasattr(os, "killpg"):
                os.killpg(process.pid, signal.SIGKILL)
            else:
                _kill_tree(process.pid)
        process.wait()


def _kill_tree(pid: int) -> None:
    """Windows has no process groups to signal."""
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for member in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                member.kill()


def _tail(log: IO[bytes]) -> str:
    skipped = log.seek(max(0, log.seek(0, os.SEEK_END) - _KEPT_BYTES))
    text = log.read().decode(errors="replace")
    return text.partition("\n")[2] or text if skipped else text  # from a whole line on
