"""Loading a program with stanli's reports switched on, and keeping them off the user's terminal."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aestan.common.arrays import Array, Result, generator
from aestan.engines import prices
from aestan.engines.base import Mode
from aestan.engines.prices import Prices
from aestan.engines.server import library
from aestan.engines.server.handle import Handle
from aestan.engines.server.switches import switched

_STEPS, _STEP_SIZE = 3, 0.05  # of the random walk from zero along which loops are counted


@dataclass(frozen=True)
class Listed:
    """What a program's execution report tells."""

    prices: Prices  # without the turns of kept loops
    keeps_loops: bool


def listed(mir: bytes, data: bytes, seed: int, mode: Mode) -> tuple[Handle, Listed]:
    """Load a program, and price the operations of its density."""
    with switched(("EXECUTION_REPORT=1", "REGION_MAP_DIAGNOSTICS=1")):
        handle, report = _with_stderr(lambda: Handle(mir, data, seed, mode))
    density = report[: report.find(b'"write_array":')]  # an emitted program has no outputs
    load = prices.load_price(len(mir), len(data), len(density))
    return handle, Listed(replace(prices.of_graph(density), load=load), b'"OP_LOOP"' in density)


def with_loops(graph: Prices, mir: bytes, data: bytes, seed: int, mode: Mode) -> Prices:
    """Count the kept loops' turns in a second copy, since it then reports at every gradient."""
    with switched(("STRUCTURED_LOOP_DIAGNOSTICS=1",)):
        handle, _ = _with_stderr(lambda: Handle(mir, data, seed, mode))
        steps = generator(0, "price").normal(0, _STEP_SIZE, (1 + _STEPS, handle.dimension))

        def diagnostics(at: Array) -> bytes:
            return _with_stderr(lambda: handle.log_density(at, np.empty(len(at)), 0 * at))[1]

        # The first gradient records every loop, which later ones may not have to.
        _, later = map(diagnostics, np.split(steps.cumsum(axis=0), [1]))
    library.printed.clear()
    return prices.with_loops(graph, later, _STEPS)


def _with_stderr(work: Callable[[], Result]) -> tuple[Result, bytes]:
    with tempfile.TemporaryFile(buffering=0) as file:
        saved = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            result = work()
        finally:
            os.dup2(saved, 2)
            os.close(saved)
        file.seek(0)
        return result, file.read()
