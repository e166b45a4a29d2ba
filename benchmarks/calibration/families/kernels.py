"""Gaussian processes with a learned length scale, which bends the posterior."""

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks.calibration.exact import covering
from benchmarks.calibration.problem import Kind, Problem, plain, program, whole


def basis_functions(rng: Generator) -> Problem:
    """Sines, each with the prior SD that the kernel's spectrum gives it."""
    rows, size = whole(rng, 80, 200), whole(rng, 15, 30)
    places, rates = rng.uniform(-1, 1, rows), np.pi * np.arange(1, size + 1) / 3
    design = np.sin(np.outer(places + 1.5, rates))
    y = 3 * np.sin(rng.uniform(2, 7) * places) + rng.normal(size=rows)

    def density(logs: Array) -> Array:
        tau, rho = np.exp(logs).T[..., None]
        sds = tau * np.sqrt(rho) * np.exp(-((rho * rates) ** 2) / 4)
        precision = np.eye(size) + sds[:, None] * (design.T @ design) * sds[..., None]
        pull = sds * (y @ design)
        fit = np.vecdot(pull, np.linalg.solve(precision, pull[..., None])[..., 0])
        priors = logs[:, 0] - tau[:, 0] ** 2 / 8 - 2 * (logs[:, 1] + 1) ** 2
        return (fit - np.linalg.slogdet(precision)[1]) / 2 + priors

    grid = covering(density, [(-4, 3), (-5, 2)])
    text = program(
        data="int N; int K; matrix[N, K] X; vector[K] rates; vector[N] y;",
        parameters="real<lower=0> tau; real<lower=0> rho; vector[K] raw;",
        model="""tau ~ normal(0, 2); rho ~ lognormal(-1, 0.5); raw ~ std_normal();
  y ~ normal(X * (tau * sqrt(rho) * exp(-square(rho * rates) / 4) .* raw), 1);""",
    )
    data = {"N": rows, "K": size, "X": design, "rates": rates, "y": y}
    return Problem(text, data, plain(tau=grid.marginal(0, np.exp), rho=grid.marginal(1, np.exp)))


KINDS: dict[str, Kind] = {"basis functions": basis_functions}
