"""Starting Keras's process, and calling it. One serves all the fits and threads of its parent.

JAX stays out of the user's process because its threads leave a forked child deadlocked.
"""

import os
import threading
from contextlib import suppress
from typing import Any

from aestan.common.errors import AestanError
from aestan.common.settings import APPROXIMATE_METHODS
from aestan.common.workers import Worker, WorkerDied

_worker: Worker | None = None
_starting, _calling = threading.Lock(), threading.Lock()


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
        except WorkerDied as death:
            raise AestanError(_explained(death)) from None


def _explained(death: WorkerDied) -> str:
    if death.status < 0:
        return (
            f"Keras's process was ended by signal {-death.status}, perhaps for lack of memory. "
            "Try again, or fit with --autoencoder pca."
        )
    return (
        f"Keras failed: {death.last_words}. Set KERAS_BACKEND=jax, or fit with --autoencoder pca."
    )


def _running() -> Worker:
    global _worker
    with _starting:
        if _worker is None or not _worker.is_alive:
            _stop()
            try:
                _worker = Worker("aestan.autoencoder.keras_worker")
            except OSError as error:
                raise AestanError(
                    f"Cannot start Keras's process: {error}. Fit with --autoencoder pca."
                ) from None
        return _worker


def _stop() -> None:
    if _worker:
        _worker.stop()


def _renew_locks() -> None:
    """In a forked child, the thread that held one of them no longer exists."""
    global _starting, _calling
    _starting, _calling = threading.Lock(), threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)
