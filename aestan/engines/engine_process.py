"""The engines' processes. A crash in native code ends one of them, and never ours.

A process answers one caller at a time, and loads whichever models it is asked about. So any of them
can be stopped at any moment, as at Ctrl-C: the next call starts another. Each compiled
program has processes of its own.
"""

import os
import signal
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from aestan.common.arrays import cores
from aestan.common.errors import AestanError
from aestan.common.workers import Worker, WorkerDied
from aestan.engines.base import EngineCrashed, remember_printed

# A process that has worked for longer holds memory, and another is quick to start by comparison.
_KEPT_SECONDS = 1.0

printed: list[str] = []
_idle: dict[Path | None, list["Process"]] = defaultdict(list)  # by their compiled program


class Process:
    def __init__(self, library: Path | None) -> None:
        self._library = library
        module, environment = "main", {}
        if library:
            module, environment = "compiled_main", {"AESTAN_LIBRARY": str(library)}
        try:
            self.worker = Worker(f"aestan.engines.server.{module}", environment)
        except OSError as error:
            raise AestanError(f"Cannot start the engine's process: {error}.") from None
        self.seconds = 0.0
        self._owners: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._loaded: set[int] = set()

    def ask(self, action: str, *arguments: object) -> Any:
        """Models whose owners have been collected are freed on the way."""
        unused = [key for key in self._loaded if key not in self._owners]
        self._loaded.difference_update(unused)
        began = time.perf_counter()
        try:
            result, lines = self.worker.ask((action, arguments, cores(), unused))
        except WorkerDied as death:
            raise _explained(death, self._library) from None
        self.seconds += time.perf_counter() - began
        remember_printed(printed, "\n".join(lines))
        if isinstance(result, Exception):
            raise result
        return result

    def holds(self, owner: object) -> bool:
        return id(owner) in self._owners

    def load(self, owner: object, *recipe: object) -> None:
        """The model stays for as long as its owner lives, under the owner's `id`."""
        self.ask("load", id(owner), *recipe)
        self._owners[id(owner)] = owner
        self._loaded.add(id(owner))


@contextmanager
def borrowed(library: Path | None = None) -> Iterator[Process]:
    """The process that was used last, unless another thread has it."""
    process, idle = None, _idle[library]
    with suppress(IndexError):
        while not (process := idle.pop()).worker.is_alive:
            process.worker.stop()
    if not (process and process.worker.is_alive):
        process = Process(library)
    try:
        yield process
    finally:
        idle.append(process)


def start_in_background() -> None:
    """Return at once, so that the process's imports overlap ours."""
    with suppress(AestanError), borrowed():  # the call that needs it reports the failure
        pass


def release() -> None:
    """After a run, stop the idle processes that have done real work, or serve one program."""
    for library, idle in list(_idle.items()):
        for process in [one for one in idle if library or one.seconds > _KEPT_SECONDS]:
            with suppress(ValueError):  # another thread has just borrowed it
                idle.remove(process)
                process.worker.stop()


def _explained(death: WorkerDied, library: Path | None) -> AestanError:
    engine = "The compiled program" if library else "The embedded engine"
    if death.was_killed:
        return AestanError(f"{engine}'s process was killed, perhaps for lack of memory.")
    if death.status == 1 and os.name == "posix":
        return AestanError(f"{engine} failed: {death.last_words}.")
    how = signal.Signals(-death.status).name if death.status < 0 else f"status {death.status}"
    return EngineCrashed(
        f"{engine} crashed with {how}. Check that no function calls itself without end, or fit "
        f"with --engine {'embedded' if library else 'cmdstan'}."
    )
