"""The Gaussian regression that the families of units, priors and ranks vary."""

from typing import Any

import numpy as np

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Regression, covering
from benchmarks.calibration.problem import MOST_COLUMNS, Problem, Quantity, leading, plain, program

DATA = "int N; int K; matrix[N, K] X; vector[N] y;"
LIKELIHOODS = (
    "y ~ normal(X * beta, sigma);",
    "y ~ normal_id_glm(X, 0, beta, sigma);",
    "target += normal_lpdf(y | X * beta, sigma);",
    "for (n in 1:N) y[n] ~ normal(X[n] * beta, sigma);",
)


def sized(design: Array, y: Array) -> dict[str, Any]:
    return {"N": len(design), "K": design.shape[1], "X": design, "y": y}


def coefficients(
    found: Regression, design: Array, weights: Array | None = None
) -> dict[str, Quantity]:
    """β and some fitted values: where β is loosely known, only these show a wrong correlation."""
    rows = design[: MOST_COLUMNS // 4]
    return {
        "beta": Quantity("beta", found.exact(leading(design.shape[1]), weights)),
        "X * beta": Quantity("beta", found.exact(rows, weights), rows),
    }


def known_noise(
    rng: np.random.Generator, design: Array, beta: Array, scale: Any, sigma: float = 1
) -> Problem:
    """Data from `beta`, and a prior N(0, scale) with one SD or one per column."""
    y = design @ beta + sigma * rng.normal(size=len(design))
    text = program(
        data=f"{DATA} real sigma; {'vector[K]' if np.ndim(scale) else 'real'} s;",
        parameters="vector[K] beta;",
        model=f"beta ~ normal(0, s); {rng.choice(LIKELIHOODS)}",
    )
    quantities = coefficients(Regression(design, y, sigma, scale), design)
    return Problem(text, sized(design, y) | {"sigma": sigma, "s": scale}, quantities)


def learned_noise(rng: np.random.Generator, design: Array, beta: Array, scale: Array) -> Problem:
    y = design @ beta + rng.normal(size=len(design))
    grid = covering(
        lambda t: Regression(design, y, np.exp(t), scale).log_evidence - 2 * t[:, 0] ** 2, [(-4, 4)]
    )
    found = Regression(design, y, np.exp(grid.points), scale)
    text = program(
        data=f"{DATA} vector[K] s;",
        parameters="vector[K] beta; real<lower=0> sigma;",
        model=f"beta ~ normal(0, s); sigma ~ lognormal(0, 0.5); {rng.choice(LIKELIHOODS)}",
    )
    quantities = coefficients(found, design, grid.weights) | plain(sigma=grid.marginal(0, np.exp))
    return Problem(text, sized(design, y) | {"s": scale}, quantities)
