"""A compiled program, through `shim/shim.cpp`. Any number of threads may use it at once."""

import ctypes
import os
from functools import cache, lru_cache
from typing import Any

import numpy as np

from aestan.common.arrays import Array, at_most, cores, in_threads
from aestan.engines.base import STATS, Chains, NativeError, Nuts
from aestan.engines.server import library
from aestan.engines.server.bridge import Bridge, of_stanli

_POINTER, _FLAG = ctypes.c_void_p, ctypes.c_bool
_PROTOTYPES = {
    "aestan_decoded": (_POINTER, _POINTER, ctypes.c_size_t, _POINTER),
    "aestan_nuts": (ctypes.c_int, *[_POINTER] * 7),
    "bs_param_names": (ctypes.c_char_p, _POINTER, _FLAG, _FLAG),
    "bs_param_unconstrain_json": (ctypes.c_int, _POINTER, ctypes.c_char_p, _POINTER, _POINTER),
}
_DECODER_CALLS = "bs_param_constrain", "bs_log_density_gradient", "bs_free_error_msg"


class _Nuts(ctypes.Structure):
    _COUNTS = "seed", "stream", "warmup", "draws", "max_depth", "keep_warmup"
    _fields_ = (
        *((name, ctypes.c_uint) for name in _COUNTS),
        *((name, ctypes.c_double) for name in ("adapt_delta", "step_size")),
    )


@cache
def _shim() -> Any:
    return library.as_bridgestan(ctypes.CDLL(os.environ["AESTAN_LIBRARY"]), _PROTOTYPES)


@lru_cache(maxsize=2)
def _constructed(data: bytes, seed: int) -> Bridge:
    """All decoders share the user's program, so its data are read once."""
    return Bridge(_shim(), data, seed)


class Compiled(Bridge):
    """It has all the methods of a `Handle`. `decoder` is stanc's form of one, and its weights."""

    warnings = ""
    blanks_failed_outputs = False

    def __init__(
        self, data: bytes, seed: int, threads: int, decoder: tuple[bytes, bytes] | None
    ) -> None:
        self.c, self._seed, self.threads = _shim(), seed, threads
        self.c.aestan_use_threads(max(cores(), threads) if threads > 1 else 1)
        self.rejections: list[str] = []  # of the latest run, one for each chain at the most
        own, self._decoder = _constructed(data, seed), decoder and of_stanli(*decoder, seed)
        size = self._decoder.dimension - own.dimension if self._decoder else own.dimension
        address = self._decoder.address if self._decoder else None
        calls = (ctypes.cast(getattr(library.c, name), _POINTER) for name in _DECODER_CALLS)
        self.address = self.c.aestan_decoded(own.address, size, (_POINTER * 4)(address, *calls))

    def parameter_names(self) -> list[str]:
        return self._names(derived=False)

    def output_names(self) -> list[str]:
        return self._names(derived=True)

    def parameters(self, point: Array) -> Array:
        values = np.empty((1, len(self.parameter_names())))
        self._constrain(np.array([point], float), values, 0, derived=False)
        return values[0]

    def unconstrain(self, values: bytes, others: Array) -> Array:
        point = np.array(others, float)
        self._checked("bs_param_unconstrain_json", values, point.ctypes.data)
        return point

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        starts, metrics = np.array(starts, float, order="C"), np.array(inv_metric, float, order="C")
        points = np.empty((len(starts), nuts.rows, self.dimension))
        stats, step_sizes = np.empty((*points.shape[:2], len(STATS))), np.empty(len(starts))

        def run(chain: int) -> str:
            counts = self._seed, nuts.stream + chain, nuts.warmup, nuts.draws, nuts.max_depth
            options = _Nuts(*counts, nuts.keep_warmup, nuts.adapt_delta, nuts.step_size)
            rows = (array[chain].ctypes.data for array in (starts, metrics, points, stats))
            rejection = self._checked("aestan_nuts", ctypes.byref(options), *rows)
            step_sizes[chain] = options.step_size
            return rejection

        with at_most(max(cores() // self.threads, 1)):
            self.rejections = list(filter(None, in_threads(run, range(len(starts)))))
        return Chains(points, stats, step_sizes, metrics)

    def _names(self, *, derived: bool) -> list[str]:
        joined = self.c.bs_param_names(self.address, derived, derived).decode()
        return joined.split(",") if joined else []

    def _checked(self, name: str, *arguments: object) -> str:
        """Call one of the shim's functions. Raise its message if it fails, and else return that."""
        message = ctypes.c_void_p()
        status = getattr(self.c, name)(self.address, *arguments, ctypes.byref(message))
        text = self._message(message) if message else ""
        if status:
            raise NativeError(text)
        return text
