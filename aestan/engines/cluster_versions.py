"""Holding Dask's workers to our versions. Dask compares only its own packages, and only warns.

A worker with another aestan, or none, may fail to unpickle our functions. So those that ask it are
nested, which sends them by value, and all else stays packed until it has answered.
"""

import pickle
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from typing import Any

from aestan.common.errors import AestanError, InputError

_Found = dict[str, str | None]  # None for a package that is absent


class WrongWorker(AestanError):
    """One that joined during the run. No other plan avoids it, and the draws so far are good."""


class Versions:
    def __init__(self, packages: tuple[str, ...]) -> None:
        def found() -> _Found:
            versions: _Found = {}
            for name in packages:
                try:
                    # Importing stanli would tie its native library to the thread that asks.
                    own = name == "aestan"
                    versions[name] = import_module(name).__version__ if own else version(name)
                except (ImportError, AttributeError):
                    versions[name] = None
            return versions

        self._found, self._own = found, found()

    def require_of_all(self, client: Any) -> None:
        for worker, theirs in client.run(self._found, on_error="return").items():
            # One that fails to answer, as by leaving, is asked again with each task.
            if isinstance(theirs, dict) and theirs != self._own:
                raise InputError(self._mismatch(worker, theirs))

    def guarded(self, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """A task that calls `function` with these arguments and then its own. See `results`."""
        found, own, packed = self._found, self._own, pickle.dumps((function, arguments))

        def task(*more: Any) -> tuple[str, _Found, Any]:
            from distributed import get_worker

            if (theirs := found()) != own:
                return get_worker().address, theirs, None
            work, first = pickle.loads(packed)
            return "", theirs, work(*first, *more)

        return task

    def results(self, answers: list[tuple[str, _Found, Any]]) -> list[Any]:
        for worker, theirs, _ in answers:
            if theirs != self._own:
                raise WrongWorker(self._mismatch(worker, theirs))
        return [result for _, _, result in answers]

    def _mismatch(self, worker: str, theirs: _Found) -> str:
        def listed(found: _Found) -> str:
            names = [name for name in found if theirs[name] != self._own[name]]
            return " and ".join(f"{n} {found[n]}" if found[n] else f"no {n}" for n in names)

        return (
            f"The Dask worker at {worker} has {listed(theirs)}, but this machine has "
            f"{listed(self._own)}. Install the same there and restart it, or stop that worker."
        )
