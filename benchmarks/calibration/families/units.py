"""Ordinary models in units from 1e-12 to 1e15."""

import numpy as np
from numpy.random import Generator
from scipy import stats

from aestan.common.arrays import Array
from benchmarks.calibration.exact import covering, of_distribution
from benchmarks.calibration.families.linear import known_noise, learned_noise, sized
from benchmarks.calibration.problem import (
    Kind,
    Problem,
    Quantity,
    log_uniform,
    plain,
    program,
    whole,
)

_SMALLEST, _LARGEST = 1e-12, 1e15


def _design(rng: Generator) -> Array:
    """An intercept, a treatment and some measurements."""
    rows, more = whole(rng, 20, 60), whole(rng, 1, 4)
    return np.column_stack([np.ones(rows), np.arange(rows) % 2, rng.normal(size=(rows, more))])


def unit_per_column(rng: Generator) -> Problem:
    design = _design(rng)
    units = log_uniform(rng, _SMALLEST, _LARGEST, design.shape[1])
    return known_noise(rng, design * units, rng.normal(size=len(units)) / units, 5 / units)


def one_huge_column(rng: Generator) -> Problem:
    design = _design(rng)
    units = np.append(np.ones(design.shape[1] - 1), log_uniform(rng, 1e11, _LARGEST))
    return known_noise(rng, design * units, rng.normal(size=len(units)) / units, 10.0)


def one_tiny_column(rng: Generator) -> Problem:
    design = _design(rng)
    units = np.append(np.ones(design.shape[1] - 1), log_uniform(rng, _SMALLEST, 1e-6))
    return learned_noise(rng, design * units, rng.normal(size=len(units)) / units, 10 / units)


def timestamps(rng: Generator) -> Problem:
    """Ten years, in seconds, milliseconds or microseconds since 1970."""
    design = _design(rng)
    tick = rng.choice([1, 1e3, 1e6])
    design[:, -1] = np.round(tick * rng.uniform(1.4e9, 1.7e9, len(design)))
    beta = np.append(rng.normal(size=design.shape[1] - 1), 3e-9 / tick)
    return known_noise(rng, design, beta, 10.0)


def huge_prior_sds(rng: Generator) -> Problem:
    design = _design(rng)
    scale = np.full(design.shape[1], 2.0)
    scale[rng.permutation(len(scale))[:2]] = log_uniform(rng, 1e9, _LARGEST)
    return known_noise(rng, design, rng.normal(size=len(scale)), scale)


def unit_of_the_outcome(rng: Generator) -> Problem:
    design, unit = _design(rng), log_uniform(rng, _SMALLEST, _LARGEST)
    return known_noise(rng, design, unit * rng.normal(size=design.shape[1]), 5 * unit, unit)


def counts_with_a_flat_prior(rng: Generator) -> Problem:
    rows = whole(rng, 20, 50)
    design = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    y = rng.poisson(np.exp(design @ [1.0, 0.3]))
    scale = rng.permutation([0.3, log_uniform(rng, 1e9, _LARGEST)])

    def log_density(beta: Array) -> Array:
        log_rate = beta @ design.T
        return (y * log_rate - np.exp(log_rate)).sum(axis=1) - ((beta / scale) ** 2).sum(axis=1) / 2

    grid = covering(log_density, [(-4, 4)] * 2)
    text = program(
        data="int N; int K; matrix[N, K] X; array[N] int y; vector[K] s;",
        parameters="vector[K] beta;",
        model="beta ~ normal(0, s); y ~ poisson_log(X * beta);",
    )
    quantities = {
        f"beta[{k + 1}]": Quantity("beta", grid.marginal(k), np.eye(2)[[k]]) for k in range(2)
    }
    return Problem(text, sized(design, y) | {"s": scale}, quantities)


def no_design(rng: Generator) -> Problem:
    units = log_uniform(rng, _SMALLEST, _LARGEST, 3)
    centre = units[:2] * rng.normal(0, 10, 2)
    text = program(
        data="vector[2] m; vector[3] s;",
        parameters="vector[2] x; real<lower=0> amount;",
        model="x ~ normal(m, s[1:2]); amount ~ gamma(5, 1 / s[3]);",
    )
    exact = plain(
        x=of_distribution(stats.norm(centre, units[:2])),
        amount=of_distribution(stats.gamma(5, scale=units[2])),
    )
    return Problem(text, {"m": centre, "s": units}, exact)


KINDS: dict[str, Kind] = {
    "a unit per column": unit_per_column,
    "one huge column": one_huge_column,
    "one tiny column": one_tiny_column,
    "timestamps": timestamps,
    "huge prior SDs": huge_prior_sds,
    "unit of the outcome": unit_of_the_outcome,
    "counts with a flat prior": counts_with_a_flat_prior,
    "no design": no_design,
}
