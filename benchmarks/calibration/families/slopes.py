"""Intercepts and slopes by group, with a learned scale and correlation.

Their sum and their difference are independent, with the SDs τ·√(1 ± ρ). So given τ and ρ, all is
a regression with a scale for each coefficient.
"""

from functools import partial

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Regression, covering
from benchmarks.calibration.problem import MOST_COLUMNS, Kind, Problem, plain, program, whole

_FIXED_SD, _VISITS = 5, 4
_SHIFTED = "matrix[2, J] b = rep_matrix(mu, J) + tau * L * z;"
_WHITE = "to_vector(z) ~ std_normal();"
# The parameters, the transformed parameters and the prior. All are one posterior.
_SPELLINGS = {
    "Cholesky factor": (
        "real<lower=0> tau; cholesky_factor_corr[2] L; matrix[2, J] z;",
        f"real rho = L[2, 1]; {_SHIFTED}",
        f"L ~ lkj_corr_cholesky(2); {_WHITE}",
    ),
    "no bounds": (
        "real log_tau; real r; matrix[2, J] z;",
        "real tau = exp(log_tau); real rho = tanh(r); "
        f"matrix[2, 2] L = [[1, 0], [rho, inv(cosh(r))]]; {_SHIFTED}",
        f"target += log_tau - 4 * log(cosh(r)); {_WHITE}",
    ),
    "centred": (
        "real<lower=0> tau; corr_matrix[2] R; matrix[2, J] b;",
        "real rho = R[1, 2];",
        "R ~ lkj_corr(2); for (j in 1:J) b[:, j] ~ multi_normal(mu, square(tau) * R);",
    ),
}


def slopes(rng: Generator, spelling: str, spread: tuple[float, float]) -> Problem:
    """`spread` bounds the effects' true SD. The lower that is, the fuller the neck."""
    count, x = whole(rng, 8, 25), rng.normal(size=_VISITS)
    rho, rows = rng.uniform(-0.8, 0.8), np.column_stack([np.ones(_VISITS), x])
    effects = rng.uniform(*spread) * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], count)
    y = (1 + effects) @ rows.T + rng.normal(size=(count, _VISITS))
    turned = np.kron(np.eye(count), np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    to_effects = np.hstack([np.tile(np.eye(2), (count, 1)), turned])
    design = np.kron(np.eye(count), rows) @ to_effects

    def given(t: Array) -> Regression:
        own = np.exp(t[:, :1]) * np.sqrt(1 + np.tanh(t[:, 1:]) * [1, -1])
        sds = np.hstack([np.full((len(t), 2), _FIXED_SD), np.tile(own, count)])
        return Regression(design, y.ravel(), 1, sds)

    def log_density(t: Array) -> Array:
        prior = t[:, 0] - np.exp(2 * t[:, 0]) / 8 - 4 * np.log(np.cosh(t[:, 1]))
        return given(t).log_evidence + prior

    grid = covering(log_density, [(-14, 3), (-6, 6)])
    found, (parameters, transformed, prior) = given(grid.points), _SPELLINGS[spelling]
    text = program(
        data="int J; matrix[4, 2] X; matrix[4, J] y;",
        parameters=f"vector[2] mu; {parameters}",
        transformed_parameters=f"{transformed} row_vector[J] slope = b[2];",
        model=f"mu ~ normal(0, {_FIXED_SD}); target += normal_lpdf(tau | 0, 2); {prior} "
        "to_vector(y) ~ normal(to_vector(X * b), 1);",
    )
    quantities = plain(
        tau=grid.marginal(0, np.exp),
        rho=grid.marginal(1, np.tanh),
        mu=found.exact(np.eye(2, len(design.T)), grid.weights),
        slope=found.exact(to_effects[1::2][:MOST_COLUMNS], grid.weights),
    )
    return Problem(text, {"J": count, "X": rows, "y": y.T}, quantities)


KINDS: dict[str, Kind] = {
    f"{spelling}, {name}": partial(slopes, spelling=spelling, spread=spread)
    for name, spread in (("mass in the neck", (0.05, 0.3)), ("well measured", (0.7, 3.0)))
    for spelling in _SPELLINGS
}
