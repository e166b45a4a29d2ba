"""A loaded program: on which native object, and on how many threads, each call runs."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from aestan.common.arrays import Array, cores, generator, in_threads
from aestan.engines.base import STEPS, Chains, Failures, Mode, Nuts, Split
from aestan.engines.prices import Prices
from aestan.engines.server.bridge import Bridge, of_stanli
from aestan.engines.server.compiled import Compiled
from aestan.engines.server.handle import Handle
from aestan.engines.server.pricing import Listed, listed, with_loops
from aestan.engines.server.switches import switched, within
from aestan.engines.split import transitions

_DENSITY_ROWS = 32
_OUTPUT_ROWS = 500  # each part has a random stream of its own, which takes 1 ms to seed
_VERIFYING_GRADIENTS = 16  # that an emitted program takes, with the original and its referee
_SLOW_ROW = 50e-6  # seconds; quicker rows would only queue for Python's lock
_SPREAD_SECONDS = 0.02  # less work than this is not worth starting threads for


def output_seed(seed: int, offset: int) -> int:
    """Distinct for offsets less than 2**32 apart. Neighbours give stanli unrelated streams."""
    return (int(np.random.SeedSequence([seed, 1]).generate_state(1)[0]) + int(offset)) % 2**32


class Runner:
    """The handle is quick to load, and runs on one thread. The bridge is loaded when needed."""

    switches: tuple[str, ...] = ()

    def __init__(
        self, handle: Handle | Compiled, new_bridge: Callable[[], Bridge], seed: int
    ) -> None:
        self._handle, self._new_bridge, self._seed = handle, new_bridge, seed
        self._names = handle.output_names()
        self._bridge: Bridge | None = None
        self._load_seconds = 0.0
        self._split_seconds = self._split_steps = 0.0  # of those on one thread

    def description(self) -> tuple[int, list[str], int, str]:
        """The dimension, the outputs' names, each chain's threads, and stanli's warnings."""
        return self._handle.dimension, self._names, self._handle.threads, self._handle.warnings

    def parameter_names(self) -> list[str]:
        return self._handle.parameter_names()

    def parameters(self, point: Array) -> Array:
        return self._handle.parameters(point)

    def log_density(self, points: Array, gradients: bool) -> tuple[Array, Array | None, Failures]:
        points = np.ascontiguousarray(points, dtype=float)
        density, gradient = np.empty(len(points)), np.empty_like(points) if gradients else None

        def work(model: Handle | Bridge, rows: slice) -> Failures:
            slopes = None if gradient is None else gradient[rows]
            failures = model.log_density(points[rows], density[rows], slopes)
            return {
                at: text for at, text in failures.items() if np.isfinite(points[rows][at]).all()
            }

        return density, gradient, self._in_parts(work, len(points), _DENSITY_ROWS, len(points))

    def outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        """A row that fails is NaN: all of it from stanli, and else its generated quantities."""
        points = np.ascontiguousarray(points, dtype=float)
        values = np.empty((len(points), len(self._names)))

        def work(model: Handle | Bridge, rows: slice) -> Failures:
            seed = output_seed(self._seed, earlier + rows.start)
            return model.outputs(points[rows], values[rows], seed)

        return values, self._in_parts(work, len(points), _OUTPUT_ROWS, _OUTPUT_ROWS)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        run = self._handle.sample(starts, inv_metric, nuts)
        if not (nuts.split and nuts.split_draws):
            return run
        points, stats = zip(*self._by_split(run.points[:, -1], nuts.split, nuts), strict=True)
        return replace(
            run, points=np.hstack([run.points, points]), stats=np.hstack([run.stats, stats])
        )

    def _by_split(self, starts: Array, split: Split, nuts: Nuts) -> list[tuple[Array, Array]]:
        """Each chain has its own stream, so timing decides only how fast the draws come."""

        def run(chain: int, model: Handle | Bridge) -> tuple[Array, Array]:
            rng = generator(self._seed, "split", nuts.stream + chain)
            return transitions(model.bound, starts[chain], split, nuts.split_draws, rng)

        if self._repays_threads and self._bridge_agrees(starts):
            return in_threads(partial(run, model=self._bridged()), range(len(starts)))
        began = time.perf_counter()
        found = [run(chain, self._handle) for chain in range(len(starts))]
        self._split_seconds += time.perf_counter() - began
        self._split_steps += sum(stats[:, STEPS].sum() for _, stats in found)
        return found

    @property
    def _repays_threads(self) -> bool:
        slow = max(4 * self._load_seconds, _SLOW_ROW * self._split_steps)
        return cores() > 1 and self._split_seconds > slow

    def _bridge_agrees(self, points: Array) -> bool:
        """To the last digit. It does not where the fast mode has merged rows, as no bridge can."""

        def evaluated(model: Handle | Bridge) -> Array:
            density, gradients = np.empty(len(points)), np.empty(points.shape)
            model.log_density(np.ascontiguousarray(points), density, gradients)
            return np.column_stack([density, gradients])

        return np.array_equal(evaluated(self._handle), evaluated(self._bridged()))

    def _in_parts(
        self, work: Callable[[Handle | Bridge, slice], Failures], count: int, size: int, most: int
    ) -> Failures:
        """Parts of `size` rows on all cores if that pays, or else of up to `most` rows on this one.

        The bridge gives a handle's values, so timing decides only how fast they come.
        """

        def run(start: int, size: int = size) -> Failures:
            rows = slice(start, start + size)
            if not self._bridge and not work(self._handle, rows):
                return {}
            return {start + at: text for at, text in work(self._bridged(), rows).items()}

        began, rest = time.perf_counter(), range(size, count, size)
        first = run(0)
        per_row = (time.perf_counter() - began) / size
        price = _SPREAD_SECONDS + (0 if self._bridge else 12 * self._load_seconds)
        if len(rest) > 1 and per_row > _SLOW_ROW and per_row * count > price and cores() > 1:
            self._bridged()
            parts = in_threads(run, rest)
        else:
            parts = [run(start, most) for start in range(size, count, max(most, 1))]
        return {row: text for part in (first, *parts) for row, text in part.items()}

    def _bridged(self) -> Bridge:
        self._bridge = self._bridge or self._new_bridge()
        return self._bridge


class StanliRunner(Runner):
    def __init__(self, mir: bytes, data: bytes, seed: int, mode: Mode) -> None:
        self._recipe, self.switches = (mir, data, seed, mode), mode.switches
        began = time.perf_counter()
        self._listed: Listed | None = None
        with switched(mode.switches), within(mode.spare_bytes):
            if mode.priced:
                handle, self._listed = listed(*self._recipe)
            else:
                handle = Handle(*self._recipe)
        super().__init__(handle, partial(of_stanli, mir, data, seed), seed)
        self._stanli, self._load_seconds = handle, time.perf_counter() - began

    def unconstrain(self, values: bytes) -> Array:
        return self._stanli.unconstrain(values)

    def prices(self) -> Prices:
        found = self._listed or listed(*self._recipe)[1]
        own = with_loops(found.prices, *self._recipe) if found.keeps_loops else found.prices
        return replace(own, load=own.load + _VERIFYING_GRADIENTS * own.gradient)


class CompiledRunner(Runner):
    def __init__(
        self, data: bytes, seed: int, threads: int, decoder: tuple[bytes, bytes] | None
    ) -> None:
        self._compiled = compiled = Compiled(data, seed, threads, decoder)
        super().__init__(compiled, lambda: compiled, seed)
        self._bridge = compiled

    def unconstrain(self, values: bytes, others: Array) -> Array:
        return self._compiled.unconstrain(values, others)

    def rejections(self) -> list[str]:
        return self._compiled.rejections
