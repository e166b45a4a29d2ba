"""stanli's `fast_math`, which evaluates repeated rows once. It only ever proposes a run.

Its sums of squares can cancel badly, so each run is held against the default mode's densities.
"""

from functools import cached_property

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.modes import spots
from aestan.engines.base import LP, Chains, Nuts
from aestan.engines.payload import Payload
from aestan.engines.stanli_library import StanliError
from aestan.engines.stanli_model import Native
from aestan.stan.program import Program

_FEWEST_ROWS, _MOST_COLUMNS = 1000, 64
_CHECKED = 8  # draws of each run
_TOLERANCE, _ROUNDING = 1e-6, 1e-12


def may_repeat_rows(data: Payload) -> bool:
    """Whether it is long and narrow. Other data would only be loaded twice."""
    return data.rows >= _FEWEST_ROWS and data.size <= _MOST_COLUMNS * data.rows


class FastMode:
    def __init__(self, program: Program, data: Payload, seed: int, exact: Native) -> None:
        self._program, self._data, self._seed, self._exact = program, data, seed, exact
        self._is_on = may_repeat_rows(data)

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains | None:
        """None, from then on, once this mode has failed or disagreed."""
        if self._is_on:
            try:
                run = self._native.sample(starts, inv_metric, nuts)
                if self._agrees(run):
                    return run
            except StanliError:
                pass
        self._is_on = False
        return None

    @cached_property
    def _native(self) -> Native:
        return Native(self._program, self._data, self._seed, fast_math=True)

    def _agrees(self, run: Chains) -> bool:
        density = self._exact.log_density(spots(run.points, _CHECKED), gradients=True)[0]
        offsets = spots(run.stats, _CHECKED)[:, LP] - density
        gaps = np.abs(offsets - offsets[density.argmax()])
        return bool((gaps <= _TOLERANCE + _ROUNDING * np.abs(density)).all())
