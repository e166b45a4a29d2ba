"""Problems by number. 300 take the quick families in turn, then come the slow ones, and so on."""

import numpy as np

from benchmarks.calibration.families import (
    funnels,
    kernels,
    modes,
    priors,
    ranks,
    regions,
    series,
    slopes,
    structures,
    tails,
    units,
    widths,
)
from benchmarks.calibration.problem import Kind, Problem

FAMILIES: dict[str, dict[str, Kind]] = {
    "units": units.KINDS,
    "priors": priors.KINDS,
    "ranks": ranks.KINDS,
    "tails": tails.KINDS,
    "funnels": funnels.KINDS,
    "modes": modes.KINDS,
    "structures": structures.KINDS,
    "kernels": kernels.KINDS,
    "slopes": slopes.KINDS,
    "widths": widths.KINDS,
    "regions": regions.KINDS,
    "series": series.KINDS,
}
QUICK = 300
# A new family goes last, so that earlier problems keep their numbers.
_SLOW = ["structures"] * 32 + ["kernels"] * 6 + ["slopes"] * 30
_SLOW += ["widths"] * 12 + ["regions"] * 12 + ["series"] * 12
CYCLE = QUICK + len(_SLOW)


def named(number: int) -> tuple[str, str]:
    """The family and the kind of a problem, counting from 1."""
    quick, turn = [name for name in FAMILIES if name not in _SLOW], (number - 1) % CYCLE - QUICK
    if turn < 0:
        turn, place = divmod(turn + QUICK, len(quick))
        family = quick[place]
    else:
        family = _SLOW[turn]
    kinds = list(FAMILIES[family])
    return family, kinds[turn % len(kinds)]


def generate(number: int) -> Problem:
    family, kind = named(number)
    return FAMILIES[family][kind](np.random.default_rng([number, *b"calibration"]))
