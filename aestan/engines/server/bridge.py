"""A model through BridgeStan's C functions, which both engines have.

Unlike stanli's `Handle`, a bridge gives Stan's messages, and any number of threads may use it at
once. But stanli's cannot sample, and takes about four times as long to read the data.
"""

import ctypes
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson
import stanli

from aestan.common.arrays import Array
from aestan.engines.base import NativeError
from aestan.engines.server import library


def of_stanli(mir: bytes, data: bytes, seed: int) -> "Bridge":
    manifest = orjson.dumps({"build_id": stanli.build_id(), "mir": mir.decode()})
    if b"NaN" in data or b"Infinity" in data:  # this reader takes strict JSON only
        data = re.sub(rb"(?<=[\[ :])(NaN|-?Infinity)(?=[],}])", rb'"\1"', data)
    text = b'{"__stanli":' + manifest + (b"," if data != b"{}" else b"") + data[1:]
    return Bridge(library.c, text, seed)


class Bridge:
    address = None
    blanks_failed_outputs = True

    def __init__(self, c: Any, data: bytes, seed: int) -> None:
        self.c, error = c, ctypes.c_void_p()
        self.address = c.bs_model_construct(data, seed, ctypes.byref(error))
        if not self.address:
            raise NativeError(self._message(error))

    def __del__(self) -> None:
        if self.address:
            self.c.bs_model_destruct(self.address)

    @property
    def dimension(self) -> int:
        return int(self.c.bs_param_unc_num(self.address))

    def log_density(self, points: Array, density: Array, gradient: Array | None) -> dict[int, str]:
        results = [density] if gradient is None else [density, gradient]
        name = "bs_log_density" if gradient is None else "bs_log_density_gradient"
        failures = self._rows(name, True, points, *results)
        for result in results:
            result[list(failures)] = np.nan
        return failures

    def bound(self, point: Array, gradient: Array) -> Callable[[], float]:
        """As `Handle.bound`."""
        density, error = ctypes.c_double(), ctypes.c_void_p()
        model, gradient_of = self.address, self.c.bs_log_density_gradient
        places = point.ctypes.data, ctypes.addressof(density), gradient.ctypes.data

        def evaluate() -> float:
            if gradient_of(model, True, True, *places, ctypes.byref(error)):
                self._message(error)
                return math.nan
            return density.value

        return evaluate

    def outputs(self, points: Array, values: Array, seed: int) -> dict[int, str]:
        failures = self._constrain(points, values, seed, derived=True)
        if self.blanks_failed_outputs:
            values[list(failures)] = np.nan
        return failures

    def _constrain(
        self, points: Array, values: Array, seed: int, *, derived: bool
    ) -> dict[int, str]:
        rng = self.c.bs_rng_construct(seed, None)
        try:
            return self._rows("bs_param_constrain", derived, points, values, last=(rng,))
        finally:
            self.c.bs_rng_destruct(rng)

    def _rows(
        self, name: str, flags: bool, points: Array, *results: Array, last: tuple[int, ...] = ()
    ) -> dict[int, str]:
        """Call a function for each row, with both of its flags as given."""
        function, error, failures = getattr(self.c, name), ctypes.c_void_p(), {}
        layouts = [(array.ctypes.data, array[:1].nbytes) for array in (points, *results)]
        for row in range(len(points)):
            addresses = [first + row * width for first, width in layouts]
            if function(self.address, flags, flags, *addresses, *last, ctypes.byref(error)):
                failures[row] = self._message(error)
        return failures

    def _message(self, error: ctypes.c_void_p) -> str:
        text = ctypes.string_at(error).decode(errors="replace")
        self.c.bs_free_error_msg(error)
        return text
