"""One native stanli model, on NumPy arrays."""

import ctypes
import math
from collections.abc import Callable

import numpy as np
import stanli

from aestan.common.arrays import Array, cores
from aestan.engines.base import STATS, Chains, Mode, NativeError, Nuts
from aestan.engines.server.library import c, constrain, evaluate, write_row


class Handle:
    _model = None

    def __init__(self, mir: bytes, data: bytes, seed: int, mode: Mode) -> None:
        self._seed = seed
        error = ctypes.create_string_buffer(8192)
        options = stanli._ModelOpts(seed, mode.threads, mode.fast_math)
        self._model = c.stanli_model_new_with_opts(mir, data, options, error, len(error))
        if not self._model:
            raise NativeError(error.value.decode(errors="replace"))
        self.dimension = int(c.stanli_n_unconstrained(self._model))
        self.warnings = (c.stanli_warnings(self._model) or b"").decode(errors="replace")
        self.threads = mode.threads if c.stanli_reduce_sum_count(self._model) else 1

    def __del__(self) -> None:
        if self._model:
            c.stanli_model_free(self._model)

    def log_density(self, points: Array, density: Array, gradient: Array | None) -> dict[int, str]:
        """Fill in the results, and return the rows that failed. A handle cannot tell why."""
        source, value = points.ctypes.data, density.ctypes.data
        slope = None if gradient is None else gradient.ctypes.data
        failures = {}
        for row in range(len(points)):
            offset = 8 * row * self.dimension
            if evaluate(self._model, source + offset, value + 8 * row, slope and slope + offset):
                failures[row], density[row] = "", np.nan
                if gradient is not None:
                    gradient[row] = np.nan
        return failures

    def bound(self, point: Array, gradient: Array) -> Callable[[], float]:
        """`log_density` of whatever is then in `point`. NaN if that fails."""
        density = ctypes.c_double()
        addresses = self._model, point.ctypes.data, ctypes.addressof(density), gradient.ctypes.data
        return lambda: math.nan if evaluate(*addresses) else density.value

    def parameter_names(self) -> list[str]:
        count = c.stanli_n_constrained(self._model)
        return [c.stanli_constrained_name(self._model, i).decode() for i in range(count)]

    def output_names(self) -> list[str]:
        count = c.stanli_wa_n_columns(self._model)
        names = [c.stanli_wa_column_name(self._model, i).decode() for i in range(count)]
        return names or self.parameter_names()

    def parameters(self, point: Array) -> Array:
        point = np.ascontiguousarray(point, dtype=float)
        values = np.empty(c.stanli_n_constrained(self._model))
        if constrain(self._model, point.ctypes.data, values.ctypes.data):
            values[:] = np.nan
        return values

    def outputs(self, points: Array, values: Array, seed: int) -> dict[int, str]:
        """Fill in the values, up to the first row that fails."""
        columns = c.stanli_wa_n_columns(self._model)
        write = write_row if columns else constrain
        source, target = points.ctypes.data, values.ctypes.data
        c.stanli_wa_seed(self._model, seed)
        for row in range(len(points)):
            offsets = 8 * row * self.dimension, 8 * row * values.shape[1]
            if write(self._model, source + offsets[0], target + offsets[1]):
                return {row: ""}
        return {}

    def unconstrain(self, values: bytes) -> Array:
        point, error = np.empty(self.dimension), ctypes.create_string_buffer(4096)
        target = stanli._dptr(point)
        if c.stanli_unconstrain_inits(self._model, values, target, error, len(error)):
            raise NativeError(error.value.decode(errors="replace"))
        return point

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        starts, metrics = (np.ascontiguousarray(part, float) for part in (starts, inv_metric))
        count = len(starts)
        points = np.empty((count, nuts.rows, self.dimension))
        stats = np.empty((count, nuts.rows, len(STATS)))
        step_size, adapted = np.empty(count), np.empty_like(starts)

        options = stanli._SampleOpts()
        c.stanli_sample_opts_init(options)
        options.seed, options.chain_id, options.chains = self._seed, nuts.stream, count
        options.warmup, options.samples = nuts.warmup, nuts.draws
        options.save_warmup, options.inits = nuts.keep_warmup, stanli._dptr(starts)
        options.delta, options.max_depth = nuts.adapt_delta, nuts.max_depth
        options.num_threads = max(1, min(count, cores() // self.threads))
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
        no_poll = (stanli._SamplePollCallback(), None, ctypes.c_int(0))
        failed = c.stanli_sample_multi_metric(
            *(self._model, options, metric, 0, stanli._dptr(points), stanli._dptr(stats), None),
            *(*no_progress, *no_poll, (stanli._SampleReport * count)(), error, len(error)),
        )
        if failed:
            raise NativeError(error.value.decode(errors="replace"))
        return Chains(points, stats, step_size, adapted)
