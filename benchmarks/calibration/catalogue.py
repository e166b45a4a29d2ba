"""Problems by number. Numbers take the families in turn, and each family its kinds."""

import numpy as np

from benchmarks.calibration.families import funnels, modes, priors, ranks, tails, units
from benchmarks.calibration.problem import Kind, Problem

FAMILIES: dict[str, dict[str, Kind]] = {
    "units": units.KINDS,
    "priors": priors.KINDS,
    "ranks": ranks.KINDS,
    "tails": tails.KINDS,
    "funnels": funnels.KINDS,
    "modes": modes.KINDS,
}


def named(number: int) -> tuple[str, str]:
    """The family and the kind of a problem, counting from 1."""
    turn, place = divmod(number - 1, len(FAMILIES))
    family = list(FAMILIES)[place]
    kinds = list(FAMILIES[family])
    return family, kinds[turn % len(kinds)]


def generate(number: int) -> Problem:
    family, kind = named(number)
    return FAMILIES[family][kind](np.random.default_rng([number, *b"calibration"]))
