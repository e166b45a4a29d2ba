"""Child processes that answer pickled requests, and that end when this process does."""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NoReturn

from aestan.common import meter

# Ctrl-C reaches the whole process group, and the parent decides what it means.
_PROGRAM = """
import importlib, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
module, *sys.path[:] = sys.argv[1:]
importlib.import_module(module).main()
"""

_running: set["Worker"] = set()
_starting = threading.RLock()


class WorkerDied(Exception):
    def __init__(self, status: int, log: str) -> None:
        self.status = status  # if negative, the signal that ended it
        self.log = log.strip() or f"exit status {status}"

    @property
    def last_words(self) -> str:
        return self.log if os.environ.get("AESTAN_DEBUG") else self.log.splitlines()[-1]

    @property
    def was_killed(self) -> bool:
        """Whether it was ended from outside, as the system does when memory runs out."""
        return sys.platform != "win32" and self.status == -signal.SIGKILL


class Worker:
    """Runs `main` of a module, which calls `serve`. One thread at a time may ask it."""

    def __init__(self, module: str, environment: Mapping[str, str] | None = None) -> None:
        self._log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        with _starting:
            # Unbuffered, so that a forked child can close the pipes without writing to them.
            self.process: Any = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, module, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                bufsize=0,
                # On a busy machine, BLAS threads that wait for each other are six times slower.
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ, **(environment or {})},
            )
            _running.add(self)

    @property
    def is_alive(self) -> bool:
        return self in _running and self.process.poll() is None

    def ask(self, request: object) -> Any:
        """Any exception stops the worker, or the next request would get this one's answer."""
        meter.check()
        try:
            with meter.waiting(self.process.kill):
                return self._exchange(request)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if self in _running:
            self.process.kill()
            self.process.wait()
            self._close()

    def _exchange(self, request: object) -> Any:
        try:
            with open(self.process.stdin.fileno(), "wb", closefd=False) as pipe:
                pickle.dump(request, pipe, pickle.HIGHEST_PROTOCOL)
            with open(self.process.stdout.fileno(), "rb", closefd=False) as pipe:
                return pickle.load(pipe)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.process.stdin.close()  # which ends it, should it still run
            status = self.process.wait()
            self._log.seek(0)
            raise WorkerDied(status, self._log.read().decode(errors="replace")) from None

    def _close(self) -> None:
        _running.discard(self)
        for file in (self.process.stdin, self.process.stdout, self._log):
            file.close()


def serve(prepare: Callable[[], Callable[[Any], object]]) -> NoReturn:
    """Answer requests with the function that `prepare` returns, until the parent has gone.

    Any failure ends the process, with its cause as the last line of standard error.
    """
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not be taken for an answer
    requests: SimpleQueue[Any] = SimpleQueue()
    try:
        threading.Thread(target=_listen, args=(requests,), daemon=True).start()
        answer = prepare()
        while True:
            pickle.dump(answer(requests.get()), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
    except BaseException as error:
        _fail(error)


def _listen(requests: SimpleQueue[Any]) -> None:
    """On a thread of its own, so that the parent's death is noticed in the middle of a job."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    except BaseException as error:
        _fail(error)


def _fail(error: BaseException) -> NoReturn:
    with suppress(Exception):
        traceback.print_exception(error)
        print(*f"{type(error).__name__}: {error}".rstrip(". \n").split(), file=sys.stderr)
    os._exit(1)


@atexit.register
def _stop_all() -> None:
    for worker in list(_running):
        worker.stop()


def _forget_all() -> None:
    """A forked child starts its own. Its copies of the pipes would keep the parent's alive."""
    global _starting
    for worker in list(_running):
        worker.process.returncode = 0  # not this process's child, so not to be waited for
        worker._close()
    _starting = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _starting.acquire(),
        after_in_parent=lambda: _starting.release(),
        after_in_child=_forget_all,
    )
