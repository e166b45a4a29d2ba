"""A stanli model through its BridgeStan functions.

Unlike a `Handle`, it gives Stan's messages, and any number of threads may use it at once. But it
cannot sample, and takes about four times as long to read the data. The values are the same.
"""

import ctypes
import math
import re
from collections.abc import Callable

import numpy as np
import orjson
import stanli

from aestan.common.arrays import Array
from aestan.engines.base import StanliError
from aestan.engines.server.library import c


class Bridge:
    _model = None

    def __init__(self, mir: bytes, data: bytes, seed: int) -> None:
        error = ctypes.c_void_p()
        manifest = orjson.dumps({"build_id": stanli.build_id(), "mir": mir.decode()})
        if b"NaN" in data or b"Infinity" in data:  # this reader takes strict JSON only
            data = re.sub(rb"(?<=[\[ :])(NaN|-?Infinity)(?=[],}])", rb'"\1"', data)
        text = b'{"__stanli":' + manifest + (b"," if data != b"{}" else b"") + data[1:]
        self._model = c.bs_model_construct(text, seed, ctypes.byref(error))
        if not self._model:
            raise StanliError(self._message(error))

    def __del__(self) -> None:
        if self._model:
            c.bs_model_destruct(self._model)

    def log_density(self, points: Array, density: Array, gradient: Array | None) -> dict[int, str]:
        if gradient is None:
            return self._rows("bs_log_density", points, density)
        return self._rows("bs_log_density_gradient", points, density, gradient)

    def bound(self, point: Array, gradient: Array) -> Callable[[], float]:
        """As `Handle.bound`."""
        density, error = ctypes.c_double(), ctypes.c_void_p()
        places = point.ctypes.data, ctypes.addressof(density), gradient.ctypes.data

        def evaluate() -> float:
            if c.bs_log_density_gradient(self._model, True, True, *places, ctypes.byref(error)):
                self._message(error)
                return math.nan
            return density.value

        return evaluate

    def outputs(self, points: Array, values: Array, seed: int) -> dict[int, str]:
        rng = c.bs_rng_construct(seed, None)
        try:
            return self._rows("bs_param_constrain", points, values, last=(rng,))
        finally:
            c.bs_rng_destruct(rng)

    def _rows(
        self, name: str, points: Array, *results: Array, last: tuple[int, ...] = ()
    ) -> dict[int, str]:
        function, error, failures = getattr(c, name), ctypes.c_void_p(), {}
        layouts = [(array.ctypes.data, array[:1].nbytes) for array in (points, *results)]
        for row in range(len(points)):
            addresses = [first + row * width for first, width in layouts]
            if function(self._model, True, True, *addresses, *last, ctypes.byref(error)):
                failures[row] = self._message(error)
                for result in results:
                    result[row] = np.nan
        return failures

    def _message(self, error: ctypes.c_void_p) -> str:
        text = ctypes.string_at(error).decode(errors="replace")
        c.bs_free_error_msg(error)
        return text
