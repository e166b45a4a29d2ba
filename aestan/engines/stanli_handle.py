"""One native stanli model, on NumPy arrays."""

import ctypes
import math
import threading
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array, cores
from aestan.engines.base import STATS, Chains, Nuts
from aestan.engines.processes import in_background
from aestan.engines.stanli_library import Library, StanliError


@dataclass(frozen=True)
class Mode:
    """Any but the default rounds differently."""

    fast_math: bool = False
    threads: int = 1  # of each chain


class Handle:
    """Every method but `sample` must run through `Library.call`."""

    _model = None

    def __init__(self, library: Library, mir: bytes, data: bytes, seed: int, mode: Mode) -> None:
        self._library, self._c, self._seed = library, library.c, seed
        error = ctypes.create_string_buffer(8192)
        options = library.stanli._ModelOpts(seed, mode.threads, mode.fast_math)
        self._model = self._c.stanli_model_new_with_opts(mir, data, options, error, len(error))
        if not self._model:
            raise StanliError(error.value.decode(errors="replace"))
        self.dimension = int(self._c.stanli_n_unconstrained(self._model))
        self.warnings = (self._c.stanli_warnings(self._model) or b"").decode(errors="replace")
        self.threads = mode.threads if self._c.stanli_reduce_sum_count(self._model) else 1
        self.sampling = False

    def __del__(self) -> None:
        if self._model:
            self._c.stanli_model_free(self._model)

    def log_density(self, points: Array, density: Array, gradient: Array | None) -> dict[int, str]:
        """Fill in the results, and return the rows that failed. A handle cannot tell why."""
        source, value = points.ctypes.data, density.ctypes.data
        slope = None if gradient is None else gradient.ctypes.data
        evaluate, failures = self._library.gradient, {}
        for row in range(len(points)):
            offset = 8 * row * self.dimension
            if evaluate(self._model, source + offset, value + 8 * row, slope and slope + offset):
                failures[row], density[row] = "", np.nan
                if gradient is not None:
                    gradient[row] = np.nan
        return failures

    def bound(self, point: Array, gradient: Array) -> Callable[[], float]:
        """`log_density` of whatever is then in `point`. NaN if that fails."""
        evaluate, density = self._library.gradient, ctypes.c_double()
        addresses = self._model, point.ctypes.data, ctypes.addressof(density), gradient.ctypes.data
        return lambda: math.nan if evaluate(*addresses) else density.value

    def parameter_names(self) -> list[str]:
        count = self._c.stanli_n_constrained(self._model)
        return [self._c.stanli_constrained_name(self._model, i).decode() for i in range(count)]

    def output_names(self) -> list[str]:
        count = self._c.stanli_wa_n_columns(self._model)
        names = [self._c.stanli_wa_column_name(self._model, i).decode() for i in range(count)]
        return names or self.parameter_names()

    def parameters(self, point: Array) -> Array:
        point = np.ascontiguousarray(point, dtype=float)
        values = np.empty(self._c.stanli_n_constrained(self._model))
        if self._library.constrain(self._model, point.ctypes.data, values.ctypes.data):
            values[:] = np.nan
        return values

    def outputs(self, points: Array, values: Array, seed: int) -> dict[int, str]:
        """Fill in the values, up to the first row that fails."""
        columns = self._c.stanli_wa_n_columns(self._model)
        write = self._library.write_row if columns else self._library.constrain
        source, target = points.ctypes.data, values.ctypes.data
        self._c.stanli_wa_seed(self._model, seed)
        for row in range(len(points)):
            offsets = 8 * row * self.dimension, 8 * row * values.shape[1]
            if write(self._model, source + offsets[0], target + offsets[1]):
                return {row: ""}
        return {}

    def unconstrain(self, values: bytes) -> Array:
        point, error = np.empty(self.dimension), ctypes.create_string_buffer(4096)
        target = self._library.stanli._dptr(point)
        if self._c.stanli_unconstrain_inits(self._model, values, target, error, len(error)):
            raise StanliError(error.value.decode(errors="replace"))
        return point

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        """Stan runs beside this thread, so Ctrl-C is seen at once, even in a long transition."""
        stop = threading.Event()
        self.sampling = True
        running = in_background(lambda: self._sample(starts, inv_metric, nuts, stop))
        try:
            while not wait([running], timeout=0.1).done:
                pass
        except KeyboardInterrupt:
            stop.set()
            wait([running], timeout=0.3)
            raise
        finally:
            self.sampling = not running.done()
        return running.result()

    def _sample(self, starts: Array, metrics: Array, nuts: Nuts, stop: threading.Event) -> Chains:
        stanli, wanted = self._library.stanli, len(starts)
        # stanli runs a lone chain on this thread, which has no tape. A second chain, which ends at
        # once for want of a valid start, makes it use threads of its own.
        extra = int(wanted == 1)
        starts = np.vstack([starts, np.full((extra, self.dimension), np.nan)]).astype(float, "C")
        metrics = np.vstack([metrics, np.ones((extra, self.dimension))]).astype(float, "C")
        count = len(starts)
        points = np.empty((count, nuts.rows, self.dimension))
        stats = np.empty((count, nuts.rows, len(STATS)))
        step_size, adapted = np.empty(count), np.empty_like(starts)

        options = stanli._SampleOpts()
        self._c.stanli_sample_opts_init(options)
        options.seed, options.chain_id, options.chains = self._seed, nuts.stream, count
        options.warmup, options.samples = nuts.warmup, nuts.draws
        options.save_warmup, options.inits = nuts.keep_warmup, stanli._dptr(starts)
        options.delta, options.max_depth = nuts.adapt_delta, nuts.max_depth
        options.num_threads = max(2, min(count, cores() // self.threads))
        metric = stanli._MetricOpts(
            stanli._METRICS.index("diag_e"),
            stanli._dptr(metrics),
            nuts.step_size,
            nuts.warmup > 0,
            stanli._dptr(step_size),
            stanli._dptr(adapted),
        )
        error = ctypes.create_string_buffer(4096)
        no_progress = (stanli._SampleProgressCallback(), None)
        poll = (stanli._SamplePollCallback(lambda _: stop.is_set()), None, ctypes.c_int(0))
        failed = self._c.stanli_sample_multi_metric(
            *(self._model, options, metric, 0, stanli._dptr(points), stanli._dptr(stats), None),
            *(*no_progress, *poll, (stanli._SampleReport * count)(), error, len(error)),
        )
        message = error.value.decode(errors="replace")
        if failed and not (extra and message.startswith(f"chain {nuts.stream + 1}:")):
            raise StanliError(message)
        return Chains(points[:wanted], stats[:wanted], step_size[:wanted], adapted[:wanted])
