"""Starting Keras's process, and calling it. One serves all the fits and threads of its parent.

JAX stays out of the user's process because its threads leave a forked child deadlocked.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any

from aestan.common.errors import AestanError
from aestan.common.settings import APPROXIMATE_METHODS

_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from aestan.autoencoder.keras_worker import serve; serve()"
)


class _Worker:
    def __init__(self) -> None:
        self.log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        # Unbuffered, so that a forked child can close the pipes without writing to them.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            bufsize=0,
            # On a busy machine, BLAS threads that wait for each other slow training sixfold.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
        )

    def ask(self, request: object) -> Any:
        try:
            with open(self.process.stdin.fileno(), "wb", closefd=False) as pipe:
                pickle.dump(request, pipe)
            with open(self.process.stdout.fileno(), "rb", closefd=False) as pipe:
                return pickle.load(pipe)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise AestanError(self._cause_of_death()) from None

    def close(self) -> None:
        for file in (self.process.stdin, self.process.stdout, self.log):
            file.close()

    def _cause_of_death(self) -> str:
        self.process.stdin.close()  # which ends it, should it still run
        if (status := self.process.wait()) < 0:
            return (
                f"Keras's process was ended by signal {-status}, perhaps for lack of memory. "
                "Try again, or fit with --autoencoder pca."
            )
        self.log.seek(0)
        said = self.log.read().decode(errors="replace").strip() or f"exit status {status}"
        cause = said if os.environ.get("AESTAN_DEBUG") else said.splitlines()[-1]
        return f"Keras failed: {cause}. Set KERAS_BACKEND=jax, or fit with --autoencoder pca."


_worker: _Worker | None = None
_starting, _calling = threading.RLock(), threading.Lock()


def import_in_background() -> None:
    """Start the process and return at once, so that its imports overlap the pre-sampling."""
    with suppress(AestanError):  # the call that needs Keras reports the failure
        _running()


def import_if_certain(latent: object, method: str, autoencoder: str) -> None:
    """Other fits find out only later whether they have anything for Keras to train."""
    if autoencoder != "pca" and (isinstance(latent, int) or method in APPROXIMATE_METHODS):
        import_in_background()


def call(function: str, *arguments: object) -> Any:
    """Run a function of `keras_training.py`."""
    with _calling:
        try:
            return _running().ask((function, arguments))
        except BaseException:  # after Ctrl-C too, or the next call would get this one's answer
            _stop()
            raise


def _running() -> _Worker:
    global _worker
    with _starting:
        if _worker is None or _worker.process.poll() is not None:
            _stop()
            try:
                _worker = _Worker()
            except OSError as error:
                raise AestanError(
                    f"Cannot start Keras's process: {error}. Fit with --autoencoder pca."
                ) from None
        return _worker


@atexit.register
def _stop() -> None:
    global _worker
    with _starting:
        if _worker:
            _worker.process.kill()
            _worker.process.wait()
            _worker.close()
        _worker = None


def _forget_in_child() -> None:
    """The child starts its own. Its copies of the pipes would keep the parent's one alive."""
    global _worker, _starting, _calling
    if _worker:
        _worker.process.returncode = 0  # not this process's child, so not to be waited for
        _worker.close()
    _worker, _starting, _calling = None, threading.RLock(), threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _starting.acquire(),
        after_in_parent=lambda: _starting.release(),
        after_in_child=_forget_in_child,
    )
