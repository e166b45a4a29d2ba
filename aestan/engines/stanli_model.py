"""A program and its data in stanli: on which native object, and which thread, each call runs."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from aestan.common.arrays import Array, cores, generator, in_threads
from aestan.engines.base import STEPS, Chains, Nuts, Split
from aestan.engines.inits import free_stochastic
from aestan.engines.messages import NOT_FINITE
from aestan.engines.payload import Payload
from aestan.engines.split import transitions
from aestan.engines.stanli_bridge import Bridge
from aestan.engines.stanli_handle import Handle, Mode
from aestan.engines.stanli_library import StanliError, compiled, library
from aestan.stan.portable import portable
from aestan.stan.program import Program

Result = TypeVar("Result")
Failures = dict[int, str]  # Stan's message for each row that has one

EXACT = Mode()
_DENSITY_ROWS = 32
_OUTPUT_ROWS = 500  # each part has a random stream of its own, which takes 1 ms to seed
_SLOW_ROW = 50e-6  # seconds; quicker rows would only queue for Python's lock
_SPREAD_SECONDS = 0.02  # less work than this is not worth starting threads for
_NO_OUTPUTS = re.compile(r"probe point \((.*)\), so transformed parameters", re.S)


def output_seed(seed: int, offset: int) -> int:
    """Distinct for offsets less than 2**32 apart. Neighbours give stanli unrelated streams."""
    return (int(np.random.SeedSequence([seed, 1]).generate_state(1)[0]) + int(offset)) % 2**32


class Native:
    """Raises StanliError with stanli's own words."""

    def __init__(self, program: Program, data: Payload, seed: int, mode: Mode = EXACT) -> None:
        self._program, self._data, self._seed, self._mode = program, data, seed, mode
        self._portable, self._library = portable(program), library()
        self._mir = compiled(self._portable.text, fast_math=mode.fast_math)
        self._idle: list[Handle] = []
        self._bridge: Bridge | None = None
        self._split_seconds = self._split_steps = 0.0  # of those on one thread
        began = time.perf_counter()
        self.dimension, self.names, self.threads, warnings = self._call(
            lambda handle: (
                handle.dimension,
                handle.output_names(),
                handle.threads,
                handle.warnings,
            )
        )
        self._load_seconds = time.perf_counter() - began
        cause = _NO_OUTPUTS.search(warnings)
        self.probe_failure = cause[1] if cause else ""  # if so, it has only the parameters to give

    def log_density(self, points: Array, gradients: bool) -> tuple[Array, Array, Failures]:
        points = np.ascontiguousarray(points, dtype=float)
        density, gradient = np.empty(len(points)), np.empty_like(points)

        def work(model: Handle | Bridge, rows: slice) -> Failures:
            slopes = gradient[rows] if gradients else None
            failures = model.log_density(points[rows], density[rows], slopes)
            return {
                at: text for at, text in failures.items() if np.isfinite(points[rows][at]).all()
            }

        return density, gradient, self._in_parts(work, len(points), _DENSITY_ROWS, len(points))

    def outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        """A row that fails is all NaN."""
        points = np.ascontiguousarray(points, dtype=float)
        values = np.empty((len(points), len(self.names)))

        def work(model: Handle | Bridge, rows: slice) -> Failures:
            seed = output_seed(self._seed, earlier + rows.start)
            return model.outputs(points[rows], values[rows], seed)

        return values, self._in_parts(work, len(points), _OUTPUT_ROWS, _OUTPUT_ROWS)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        run = self._by_stan(starts, inv_metric, nuts)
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
        found = [self._call(partial(run, chain)) for chain in range(len(starts))]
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

        return np.array_equal(self._call(evaluated), evaluated(self._bridged()))

    def _by_stan(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        with self._borrowed() as handle:
            if cores() // self.threads > 1:
                return handle.sample(starts, inv_metric, nuts)
            # A handle always starts two threads, so each call gets one chain.
            runs = (replace(nuts, stream=nuts.stream + chain) for chain in range(len(starts)))
            return Chains.joined(
                list(map(handle.sample, starts[:, None], inv_metric[:, None], runs))
            )

    def objection(self, point: Array) -> str | None:
        """Ask the sampler: its test is the strictest, and it needs no bridge to give the text."""
        try:
            if point.size:
                nuts = Nuts(1, 1, step_size=1e-300, max_depth=1)
                self.sample(point[None], np.ones((1, len(point))), nuts)
        except StanliError as error:
            return str(error).partition("error: ")[2] or NOT_FINITE
        return None

    def parameters(self, point: Array) -> tuple[list[str], Array]:
        return self._call(lambda handle: (handle.parameter_names(), handle.parameters(point)))

    def constrained(self, point: Array) -> Array:
        return self._call(lambda handle: handle.parameters(point))

    def unconstrained(self, values: Mapping[str, Any]) -> Array:
        """`values` has every parameter that is not empty."""
        names = [found.name for found in self._portable.declarations("parameters")]
        whole = {name: values.get(name, []) for name in names}
        for found in self._program.declarations("parameters"):
            if found.name in values.keys() - names:  # `portable` has put a free vector in its place
                free = free_stochastic(found.type, values[found.name])
                whole[f"{self._program.prefix}free_{found.name}"] = free
        point = self._call(lambda handle: handle.unconstrain(Payload("").plus(whole).json()))
        if not np.isfinite(point).all():
            raise StanliError("a value is not strictly inside its constraint")
        return point

    def _in_parts(
        self, work: Callable[[Handle | Bridge, slice], Failures], count: int, size: int, most: int
    ) -> Failures:
        """Parts of `size` rows on all cores if that pays, or else of up to `most` rows on this one.

        The bridge gives a handle's values, so timing decides only how fast they come.
        """

        def run(start: int, size: int = size) -> Failures:
            rows = slice(start, start + size)
            by_handle = not self._bridge and self._library.serves_this_thread
            if by_handle and not self._call(lambda handle: work(handle, rows)):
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
        self._bridge = self._bridge or self._new(Bridge)
        return self._bridge

    def _new(self, kind: Callable[..., Result]) -> Result:
        loaded = self._library
        return loaded.call(lambda: kind(loaded, self._mir, self._data.json(), self._seed))

    def _call(self, work: Callable[[Handle], Result]) -> Result:
        with self._borrowed() as handle:
            return self._library.call(lambda: work(handle))

    @contextmanager
    def _borrowed(self) -> Iterator[Handle]:
        """A handle is never shared: not by Dask's threads, nor with chains that Ctrl-C left."""
        try:
            handle = self._idle.pop()
        except IndexError:
            handle = self._new(partial(Handle, mode=self._mode))
        try:
            yield handle
        finally:
            if not handle.sampling:
                self._idle.append(handle)
