"""One variable that is not Gaussian, beside others that are."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import log_ndtr

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Exact, covering, of_distribution, of_mixture
from benchmarks.calibration.families.linear import sized
from benchmarks.calibration.problem import (
    MOST_COLUMNS,
    Kind,
    Problem,
    Quantity,
    plain,
    program,
    whole,
)


def _beside_gaussians(
    rng: Generator, count: int, declared: str, model: str, exact: Exact, **data: Any
) -> Problem:
    """`x`, with independent Gaussians and a correlated pair, which invite a small latent size."""
    centres = rng.normal(0, 3, count)
    text = program(
        data="int J; vector[J] centres; " + " ".join(f"real {name};" for name in data),
        parameters=f"vector[J] rest; real first; real second; {declared}",
        model="rest ~ normal(centres, 1); first ~ std_normal(); second ~ normal(first, 0.4); "
        + model,
    )
    quantities = plain(
        x=exact,
        rest=of_distribution(stats.norm(centres[:MOST_COLUMNS])),
        second=of_distribution(stats.norm(0, np.hypot(1, 0.4))),
    )
    return Problem(text, data | {"J": count, "centres": centres}, quantities)


def student(rng: Generator) -> Problem:
    nu = rng.choice([3, 4, 6, 10])
    exact = of_distribution(stats.t(nu))
    model = "x ~ student_t(nu, 0, 1);"
    return _beside_gaussians(rng, whole(rng, 5, 150), "real x;", model, exact, nu=nu)


def rare_slab(rng: Generator, shifted: bool) -> Problem:
    share = rng.uniform(0.012, 0.025)
    centre, width = (rng.uniform(4.5, 6), 1.5) if shifted else (0, rng.uniform(5, 8))
    exact = of_mixture(np.array([share, 1 - share]), np.c_[[centre, 0]], np.c_[[width, 1]])
    model = "target += log_mix(p, normal_lpdf(x | centre, width), std_normal_lpdf(x));"
    return _beside_gaussians(
        rng, whole(rng, 250, 400), "real x;", model, exact, p=share, centre=centre, width=width
    )


def skewed(rng: Generator) -> Problem:
    a = rng.uniform(1, 5)
    declared, model, known = (
        ("real x;", "x ~ skew_normal(0, 1, a);", stats.skewnorm(a)),
        ("real x;", "x ~ gumbel(0, a);", stats.gumbel_r(0, a)),
        ("real<lower=0> x;", "x ~ gamma(a, 1);", stats.gamma(a)),
        ("real<lower=0, upper=1> x;", "x ~ beta(a, 20);", stats.beta(a, 20)),
    )[rng.integers(4)]
    return _beside_gaussians(rng, whole(rng, 5, 150), declared, model, of_distribution(known), a=a)


def _truncated(declared: str, prior: str, statement: str, y: Array, exact: Exact) -> Problem:
    """stanli 0.24 miscomputes some vectorised truncations, so plain Stan is given a loop."""

    def text(likelihood: str) -> str:
        return program(
            data="int N; vector[N] y;", parameters=declared, model=f"{prior} {likelihood}"
        )

    problem = Problem(text(f"y ~ {statement};"), {"N": len(y), "y": y}, plain(x=exact))
    return replace(problem, plain_program=text(f"for (n in 1:N) y[n] ~ {statement};"))


def truncated_at_a_parameter(rng: Generator) -> Problem:
    y = stats.truncnorm(-np.inf, rng.uniform(0, 1)).rvs(whole(rng, 6, 16), rng)
    grid = covering(lambda x: -len(y) * log_ndtr(x[:, 0]), [(y.max(), 3)])
    declared = "real<lower=max(y), upper=3> x;"
    return _truncated(declared, "", "normal(0, 1) T[, x]", y, grid.marginal(0))


def truncated_at_a_constant(rng: Generator) -> Problem:
    y = np.abs(rng.normal(size=whole(rng, 6, 16)))
    grid = covering(
        lambda x: -(x[:, 0] ** 2) / 8 - (np.square(y - x) / 2 + log_ndtr(x)).sum(axis=1),
        [(-20, 20)],
    )
    return _truncated("real x;", "x ~ normal(0, 2);", "normal(x, 1) T[0, ]", y, grid.marginal(0))


def separated_classes(rng: Generator) -> Problem:
    """The data bound the slope on one side only."""
    rows = whole(rng, 15, 40)
    design = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    y = (design[:, 1] > 0).astype(int)
    signed = design * (2 * y - 1)[:, None]
    grid = covering(
        lambda beta: -np.logaddexp(0, -beta @ signed.T).sum(axis=1) - (beta**2).sum(axis=1) / 50,
        [(-40, 40)] * 2,
    )
    text = program(
        data="int N; int K; matrix[N, K] X; array[N] int y;",
        parameters="vector[K] beta;",
        model="beta ~ normal(0, 5); y ~ bernoulli_logit(X * beta);",
    )
    quantities = {
        f"beta[{k + 1}]": Quantity("beta", grid.marginal(k), np.eye(2)[[k]]) for k in range(2)
    }
    return Problem(text, sized(design, y), quantities)


KINDS: dict[str, Kind] = {
    "Student-t": student,
    "rare slab": partial(rare_slab, shifted=False),
    "skewed": skewed,
    "truncated at a parameter": truncated_at_a_parameter,
    "rare slab on one side": partial(rare_slab, shifted=True),
    "truncated at a constant": truncated_at_a_constant,
    "separated classes": separated_classes,
}
