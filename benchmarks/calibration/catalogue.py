"""Problems by number. 300 take the quick families in turn, then come the slow ones, and so on."""

import numpy as np

from benchmarks.calibration.families import (
    funnels,
    kernels,
    modes,
    priors,
    ranks,
    structures,
    tails,
    units,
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
}
QUICK, _STRUCTURES, CYCLE = 300, 32, 338


def named(number: int) -> tuple[str, str]:
    """The family and the kind of a problem, counting from 1."""
    *quick, family, last = FAMILIES
    turn = (number - 1) % CYCLE - QUICK
    if turn < 0:
        turn, place = divmod(turn + QUICK, len(quick))
        family = quick[place]
    elif turn >= _STRUCTURES:
        family = last
    kinds = list(FAMILIES[family])
    return family, kinds[turn % len(kinds)]


def generate(number: int) -> Problem:
    family, kind = named(number)
    return FAMILIES[family][kind](np.random.default_rng([number, *b"calibration"]))
