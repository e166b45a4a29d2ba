"""stanli's `fast_math`, which evaluates repeated rows once, and its threads for `reduce_sum`.

They only ever propose a run. Sums of squares can cancel badly in the first, so each run is held
against the default mode's densities.
"""

from contextlib import suppress

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.modes import spots
from aestan.engines.base import LP, Chains, EngineCrashed, Mode, NativeError, Nuts
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.stan.program import Program

_FEWEST_ROWS, _MOST_COLUMNS = 1000, 64
_CHECKED = 8  # draws of each run
_TOLERANCE, _ROUNDING = 1e-6, 1e-12


def may_repeat_rows(data: Payload) -> bool:
    """Whether it is long and narrow. Other data would only be loaded twice."""
    return data.rows >= _FEWEST_ROWS and data.size <= _MOST_COLUMNS * data.rows


class FastMode:
    def __init__(
        self, program: Program, data: Payload, seed: int, exact: Native, threads: int
    ) -> None:
        self._program, self._data, self._seed, self._exact = program, data, seed, exact
        self._modes = [Mode(True, threads, exact.mode.switches)] * may_repeat_rows(data)
        self._modes += [Mode(False, threads, exact.mode.switches)] * (threads > 1)
        self._native: Native | None = None

    @property
    def threads(self) -> int:
        """Those that each chain of the last run had."""
        return self._native.threads if self._native else 1

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains | None:
        """None, from then on, once every mode has failed or disagreed."""
        while self._modes:
            with suppress(NativeError, EngineCrashed):
                if not self._native:
                    self._native = Native(self._program, self._data, self._seed, self._modes[0])
                if self._agrees(run := self._native.sample(starts, inv_metric, nuts)):
                    return run
            self._modes, self._native = self._modes[1:], None
        return None

    def _agrees(self, run: Chains) -> bool:
        density = self._exact.log_density(spots(run.points, _CHECKED), gradients=True)[0]
        offsets = spots(run.stats, _CHECKED)[:, LP] - density
        gaps = np.abs(offsets - offsets[density.argmax()])
        return bool((gaps <= _TOLERANCE + _ROUNDING * np.abs(density)).all())
