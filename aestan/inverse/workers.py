"""Where the chains' work is done: in this process, in processes of their own, or on Dask."""

import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from aestan.common.arrays import cores as available_cores
from aestan.common.errors import InputError
from aestan.engines.base import ChainDied
from aestan.engines.cluster import connected, gathered, watched
from aestan.engines.cluster_versions import Versions
from aestan.inverse.likelihood import Tally
from aestan.inverse.model import Model
from aestan.inverse.options import require_integer

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
_Outcome = tuple[Any, dict[str, Tally]]

_PACKAGES = ("aestan",)  # no Stan runs here
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# Each thread of a worker has a model of its own, since solvers often keep state between calls.
_worker = threading.local()


class Workers:
    """Does the work here, one item after another."""

    is_remote = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def map(
        self, work: Callable[[Model, Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """`work` is a function of this package, and must leave its arguments as they are."""
        return [work(self.model, shared, item) for item in items]


@contextmanager
def open_workers(model: Model, chains: int, cores: int, scheduler: Any) -> Iterator[Workers]:
    """Enter this before the model's first call, which may build a solver that cannot be sent."""
    require_integer("cores", cores, minimum=1)
    if scheduler is not None:
        if cores > 1:
            raise InputError("`cores` and `scheduler` both say where the chains run. Give one.")
        with connected(scheduler, _PACKAGES) as client:
            yield _Cluster(model, client)
    elif min(cores, chains) > 1:
        processes = _Processes(model, min(cores, chains))
        try:
            yield processes
        finally:
            processes.close()
    else:
        yield Workers(model)


class _Remote(Workers, ABC):
    is_remote = True

    def __init__(self, model: Model) -> None:
        import cloudpickle

        super().__init__(model)
        try:
            self._packed = cloudpickle.dumps(model)
        except Exception as error:
            raise InputError(
                f"The functions cannot be sent to another process: {error}. Let them build their "
                "solver on the first call, or leave out `cores` and `scheduler`."
            ) from error

    def map(
        self, work: Callable[[Model, Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        outcomes = self._outcomes(work, shared, items)
        for _, tallies in outcomes:
            self.model.count(tallies)
        return [result for result, _ in outcomes]

    @abstractmethod
    def _outcomes(self, work: Any, shared: Any, items: Sequence[Any]) -> list[_Outcome]: ...


class _Processes(_Remote):
    """Fresh interpreters, not forks, which JAX, MPI and OpenMP do not survive.

    loky, unlike the standard library, starts them without running the caller's script again.
    """

    def __init__(self, model: Model, count: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        super().__init__(model)
        threads = str(max(1, available_cores() // count))
        self._pool = ProcessPoolExecutor(
            count,
            initializer=_settle,
            initargs=(self._packed, os.getpid()),
            env={name: os.environ.get(name, threads) for name in _THREAD_LIMITS},
        )

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)

    def _outcomes(self, work: Any, shared: Any, items: Sequence[Any]) -> list[_Outcome]:
        job = pickle.dumps((work, shared))
        try:
            tasks = [self._pool.submit(_in_process, job, pickle.dumps(item)) for item in items]
            return [task.result() for task in tasks]
        except BrokenExecutor:
            raise ChainDied(
                "A chain's process died: its solver crashed, or memory ran out. Try cores=1."
            ) from None


class _Cluster(_Remote):
    """Large arguments are tasks, not scattered data: Dask remakes them if their worker dies."""

    def __init__(self, model: Model, client: Any) -> None:
        super().__init__(model)
        self._client, self._key = client, uuid.uuid4().hex
        self._versions = Versions(_PACKAGES)
        self._sent: dict[str, tuple[Any, Any]] = {}

    def _outcomes(self, work: Any, shared: Any, items: Sequence[Any]) -> list[_Outcome]:
        return watched(self._client, lambda: self._gathered((work, shared), items))

    def _gathered(self, job: Any, items: Sequence[Any]) -> list[_Outcome]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = self._send("model", self._packed), self._send("job", pickle.dumps(job))
            perform = self._versions.guarded(_perform, self._key)
            tasks = [self._submit("chain", perform, *sent, pickle.dumps(item)) for item in items]
        return self._versions.results(gathered(self._client, tasks))

    def _send(self, role: str, content: bytes) -> Any:
        if role not in self._sent or self._sent[role][0] != content:
            self._sent[role] = content, self._submit(role, bytes, content)
        return self._sent[role][1]

    def _submit(self, role: str, function: Any, *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, key=f"aestan-{role}-{uuid.uuid4().hex}")


def _settle(packed: bytes, parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    _worker.packed = packed


def _in_process(job: bytes, item: bytes) -> _Outcome:
    return _perform("", _worker.packed, job, item)


def _perform(key: str, packed: bytes, job: bytes, item: bytes) -> _Outcome:
    if getattr(_worker, "key", None) != key:
        try:
            _worker.model, _worker.key = pickle.loads(packed), key
        except Exception as error:
            raise InputError(
                f"A worker could not load the functions: {type(error).__name__}: {error}. "
                "Install their modules on every worker, or leave out `cores` and `scheduler`."
            ) from None
    model = _worker.model.uncounted()
    work, shared = pickle.loads(job)
    return work(model, shared, pickle.loads(item)), model.tallies
