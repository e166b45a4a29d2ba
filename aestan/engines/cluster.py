"""Running Stan on a Dask cluster. Workers need aestan and the same engine, and no shared disk."""

import pickle
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import cycle
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.engines.base import ChainDied, Chains, Engine, Model, Nuts
from aestan.engines.choice import choose_engine
from aestan.engines.cluster_versions import Versions
from aestan.engines.messages import remember
from aestan.engines.payload import Payload
from aestan.engines.processes import in_background
from aestan.stan.program import Program
from aestan.stan.source import Source

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60
_MODELS_PER_WORKER = 2
_PACKAGES = ("aestan", "stanli")

Result = TypeVar("Result")
_Sampled = tuple[Chains, list[str]]  # with Stan's rejections

_loaded: OrderedDict[str, tuple[Engine, Model]] = OrderedDict()
_loading = Lock()


class SchedulerLost(AestanError):
    """No plan can do without it, unlike a chain that died."""


@dataclass(frozen=True)
class Shipment:
    """All that a worker needs to build the model."""

    engine: str
    source: Source
    is_emitted: bool
    data: Payload
    seed: int
    threads: int = 1
    switches: tuple[str, ...] = ()


@contextmanager
def connected(scheduler: Any, packages: tuple[str, ...] = _PACKAGES) -> Iterator[Any]:
    """A client whose workers, so far, have our versions of the packages."""
    with _client(scheduler) as client:
        watched(client, lambda: Versions(packages).require_of_all(client))
        yield client


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    """A client for an address. A client that the caller made is left open."""
    if not isinstance(scheduler, str):
        if getattr(scheduler, "status", None) != "running":
            raise InputError("The scheduler must be an address, or a Dask client that is open.")
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install aestan with its [dask] extra.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Start one with `dask scheduler`, or leave out --scheduler."
        ) from None
    with client:
        yield client


class ClusterModel:
    """A model's chains and gradients as tasks. The results are those of a local run."""

    def __init__(
        self, client: Any, shipment: Shipment, price: float, rejections: list[str] | None = None
    ) -> None:
        self.price = price  # of the model that it stands for
        self._client, self._rejections = client, [] if rejections is None else rejections
        self._key, self._versions = uuid.uuid4().hex, Versions(_PACKAGES)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, not scattered data: the scheduler can make it again if its worker dies.
            key, packed = f"aestan-model-{self._key}", pickle.dumps(shipment)
            self._shipment = watched(client, lambda: client.submit(bytes, packed, key=key))

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        runs = (replace(nuts, stream=nuts.stream + chain) for chain in range(len(starts)))
        parts = zip(starts[:, None], inv_metric[:, None], runs, strict=True)
        results: list[_Sampled] = self._results("chain", _sample, parts)
        for message in (message for _, rejections in results for message in rejections):
            remember(self._rejections, message)
        return Chains.joined([chains for chains, _ in results])

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        """In one part for each of the workers' threads."""
        parts = np.array_split(points, min(len(watched(self._client, self._seats)), len(points)))
        results = self._results("probe", _log_density, ((part, gradients) for part in parts))
        densities, slopes = map(np.concatenate, zip(*results, strict=True))
        return densities, slopes

    def _seats(self) -> list[str | None]:
        """Each worker in turn, once per thread. Dask would crowd the one that has the model."""
        threads = self._client.nthreads()
        turns = sorted((turn, worker) for worker, n in threads.items() for turn in range(n))
        return [worker for _, worker in turns] or [None]

    def _results(
        self, name: str, work: Callable[..., Result], parts: Iterable[tuple[Any, ...]]
    ) -> list[Result]:
        def submitted() -> list[Result]:
            tasks = [
                self._client.submit(
                    self._versions.guarded(work, self._key, *part),
                    self._shipment,
                    key=f"aestan-{name}-{uuid.uuid4().hex}",
                    workers=seat,
                    allow_other_workers=bool(seat),
                )
                for part, seat in zip(parts, cycle(self._seats()))
            ]
            return self._versions.results(gathered(self._client, tasks))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return watched(self._client, submitted)


def watched(client: Any, work: Callable[[], Result]) -> Result:
    """Without its scheduler, a call of Dask's may raise anything, or never return."""
    running = in_background(work)
    while client.status == "running":
        meter.check()
        if wait([running], timeout=0.1).done:
            lost = isinstance(running.exception(), CancelledError | OSError)
            if lost or client.status != "running":
                break
            return running.result()
    raise SchedulerLost(
        "The Dask scheduler has stopped, or its client was closed. "
        "Start it again, or leave out --scheduler."
    )


def gathered(client: Any, tasks: list[Any]) -> list[Any]:
    from distributed import KilledWorker

    try:
        for task in tasks:
            while not task.done():
                try:
                    task.exception(timeout=1)
                except TimeoutError:
                    _require_workers(client)
        for task in tasks:
            if isinstance(error := task.exception(), KilledWorker | OSError | ImportError):
                raise ChainDied(f"The cluster could not run a chain: {error}")
        return list(client.gather(tasks))
    finally:
        for task in tasks:
            task.release()


def _require_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise ChainDied(
            f"The cluster has had no worker for {_WORKER_SECONDS} s. Start `dask worker`."
        ) from None


def _sample(key: str, starts: Array, inv_metric: Array, nuts: Nuts, packed: bytes) -> _Sampled:
    engine, model = _model(key, packed)
    return model.sample(starts, inv_metric, nuts), list(engine.rejections)


def _log_density(key: str, points: Array, gradients: bool, packed: bytes) -> tuple[Array, Array]:
    return _model(key, packed)[1].log_density(points, gradients=gradients)


def _model(key: str, packed: bytes) -> tuple[Engine, Model]:
    with _loading:
        if key not in _loaded:
            shipment: Shipment = pickle.loads(packed)
            program = Program(shipment.source, is_emitted=shipment.is_emitted)
            try:
                engine = choose_engine(shipment.engine, [], shipment.threads)
                engine.switches = shipment.switches
                _loaded[key] = engine, engine.load(program, shipment.data, shipment.seed)
            except InputError as error:
                raise ChainDied(f"The cluster could not run a chain: {error}") from None
            if len(_loaded) > _MODELS_PER_WORKER:
                _loaded.popitem(last=False)
        return _loaded[key]
