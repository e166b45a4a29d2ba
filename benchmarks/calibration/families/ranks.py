"""Designs that do not identify every coefficient, or barely do."""

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks.calibration.families.linear import known_noise, learned_noise
from benchmarks.calibration.families.priors import SPELLINGS, spelled
from benchmarks.calibration.problem import Kind, Problem, log_uniform, whole


def _regression(rng: Generator, design: Array) -> Problem:
    scale = log_uniform(rng, 0.5, 3)
    return known_noise(rng, design, scale * rng.normal(size=design.shape[1]), scale)


def wide(rng: Generator) -> Problem:
    return _regression(rng, rng.normal(size=(whole(rng, 1, 12), whole(rng, 15, 60))) / 3)


def duplicates(rng: Generator) -> Problem:
    design = rng.normal(size=(20, 4))
    return _regression(
        rng, np.column_stack([design, design[:, 0], -2 * design[:, 1], np.zeros(20)])
    )


def dummy_trap(rng: Generator) -> Problem:
    levels = whole(rng, 3, 8)
    design = np.column_stack([np.ones(24), np.eye(levels)[np.arange(24) % levels]])
    return learned_noise(rng, design, rng.normal(size=levels + 1), np.full(levels + 1, 2.0))


def nearly_collinear(rng: Generator) -> Problem:
    design = rng.normal(size=(20, 3)) @ rng.normal(size=(3, whole(rng, 5, 16))) / 3
    return _regression(rng, design + log_uniform(rng, 1e-15, 0.1) * rng.normal(size=design.shape))


def identified_by_a_sliver(rng: Generator) -> Problem:
    """Two columns differ only slightly, yet the prior is so wide that the data decide."""
    gap, design = log_uniform(rng, 1e-7, 1e-2), rng.normal(size=(15, 3))
    design[:, 1] = design[:, 0] + gap * design[:, 1]
    return known_noise(rng, design, np.array([1 / gap, -1 / gap, 1]), 10 / gap)


def wide_in_mixed_units(rng: Generator) -> Problem:
    units = np.append(log_uniform(rng, 1e6, 1e15), np.ones(whole(rng, 10, 20)))
    design = rng.normal(size=(6, len(units))) * units
    return known_noise(rng, design, rng.normal(size=len(units)) / units, 1.0)


def from_seed_zero(rng: Generator) -> Problem:
    name = rng.choice(["tilde", "divided", "weighted accumulator", "tempered posterior"])
    return spelled(SPELLINGS[name], rng, seed_zero=True)


KINDS: dict[str, Kind] = {
    "wide": wide,
    "duplicate and empty columns": duplicates,
    "dummy trap": dummy_trap,
    "nearly collinear": nearly_collinear,
    "identified by a sliver": identified_by_a_sliver,
    "wide in mixed units": wide_in_mixed_units,
    "design from seed zero": from_seed_zero,
}
