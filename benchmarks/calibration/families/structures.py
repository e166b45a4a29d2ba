"""Series, fields and many groups: large and stiff enough for aestan to probe their curvature."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag, eigh
from scipy.special import softmax

from aestan.common.arrays import Array
from benchmarks.calibration.exact import covering, of_mixture
from benchmarks.calibration.problem import (
    MOST_COLUMNS,
    Kind,
    Problem,
    Quantity,
    leading,
    plain,
    program,
    whole,
)

_SCALE = "real<lower=0> tau;"
_PRIORS = "tau ~ normal(0, 2); mu ~ normal(0, 5);"


def solved(design: Array, y: Array, roughness: Array, name: str) -> dict[str, Quantity]:
    """y ~ N(mu + design·x, 1), where roughness·x has independent parts of SD tau.

    The program calls x `name`. One basis makes the precision diagonal for every tau.
    """
    design = np.column_stack([design, np.ones(len(y))])
    fixed, scaled = design.T @ design, block_diag(roughness.T @ roughness, 0)
    fixed[-1, -1] += 1 / 25
    shares, basis = eigh(scaled, fixed + scaled)
    shares = np.where(shares > 1e-12, shares, 0)
    pull, rank = y @ design @ basis, np.count_nonzero(shares)

    def precision(t: Array) -> Array:
        return 1 - shares + shares * np.exp(-2 * t)

    def density(t: Array) -> Array:
        evidence = (pull**2 / precision(t) - np.log(precision(t))).sum(axis=1) / 2
        return evidence + (t - rank * t - np.exp(2 * t) / 8)[:, 0]

    grid = covering(density, [(-14, 3)])
    variances = 1 / precision(grid.points)

    def of(rows: Array) -> Quantity:
        means, sds = (pull * variances) @ rows.T, np.sqrt(variances @ rows.T**2)
        return Quantity(name, of_mixture(grid.weights, means, sds))

    return plain(tau=grid.marginal(0, np.exp), mu=of(basis[-1:]).exact) | {
        name: of(basis[:MOST_COLUMNS])
    }


def _observed(rng: Generator, signal: Array) -> Array:
    return 2 + signal + rng.normal(size=len(signal))


def smooth_trend(rng: Generator) -> Problem:
    count = whole(rng, 150, 300)
    y = _observed(rng, 4 * np.sin(np.arange(count) / rng.uniform(6, 15)))
    text = program(
        data="int T; vector[T] y;",
        parameters=f"real mu; {_SCALE} vector[T] x;",
        model=f"""{_PRIORS} x[1] ~ normal(0, tau);
  x[3:T] ~ normal(2 * x[2:(T - 1)] - x[1:(T - 2)], tau); y ~ normal(mu + x, 1);""",
    )
    roughness = np.vstack([np.eye(1, count), np.diff(np.eye(count), 2, axis=0)])
    return Problem(text, {"T": count, "y": y}, solved(np.eye(count), y, roughness, "x"))


def shocks(rng: Generator, persistence: float) -> Problem:
    count = whole(rng, 400, 800)
    roughness = np.eye(count) - persistence * np.eye(count, k=-1)
    y = _observed(rng, np.linalg.solve(roughness, rng.normal(0, rng.uniform(0.3, 1), count)))
    text = program(
        data="int T; real phi; vector[T] y;",
        parameters=f"real mu; {_SCALE} vector[T] shock;",
        transformed_parameters="vector[T] x = tau * shock; for (t in 2:T) x[t] += phi * x[t - 1];",
        model=f"{_PRIORS} shock ~ std_normal(); y ~ normal(mu + x, 1);",
    )
    data = {"T": count, "phi": persistence, "y": y}
    return Problem(text, data, solved(np.eye(count), y, roughness, "x"))


def field(rng: Generator) -> Problem:
    """On a grid, with a soft constraint on its sum."""
    side = whole(rng, 18, 28)
    cells, unit = np.arange(side**2).reshape(side, side), np.eye(side**2)
    a, b = (np.r_[cells[part].ravel(), cells[:, part].ravel()] for part in (np.s_[1:], np.s_[:-1]))
    roughness = np.vstack([unit[a] - unit[b], np.ones(side**2) / 0.3])
    x = np.linalg.lstsq(roughness, rng.normal(0, rng.uniform(0.7, 3), len(roughness)))[0]
    text = program(
        data="int N; int E; array[E] int a; array[E] int b; vector[N] y;",
        parameters=f"real mu; {_SCALE} vector[N] phi;",
        transformed_parameters="vector[N] x = tau * phi;",
        model=f"""{_PRIORS} target += -0.5 * dot_self(phi[a] - phi[b]);
  sum(phi) ~ normal(0, 0.3); y ~ normal(mu + x, 1);""",
    )
    data = {"N": side**2, "E": len(a), "a": a + 1, "b": b + 1, "y": (y := _observed(rng, x))}
    return Problem(text, data, solved(unit, y, roughness, "x"))


def many_groups(rng: Generator, spread: tuple[float, float]) -> Problem:
    count = whole(rng, 200, 400)
    group = rng.integers(count, size=8 * count)
    y = _observed(rng, rng.normal(0, rng.uniform(*spread), count)[group])
    declared, defined, prior = (
        ("vector[J] x;", "", "x ~ normal(0, tau);"),
        ("vector[J] raw;", "vector[J] x = tau * raw;", "raw ~ std_normal();"),
    )[rng.integers(2)]
    text = program(
        data="int N; int J; array[N] int g; vector[N] y;",
        parameters=f"real mu; {_SCALE} {declared}",
        transformed_parameters=defined,
        model=f"{_PRIORS} {prior} y ~ normal(mu + x[g], 1);",
    )
    data = {"N": len(y), "J": count, "g": group + 1, "y": y}
    return Problem(text, data, solved(np.eye(count)[group], y, np.eye(count), "x"))


def spline(rng: Generator) -> Problem:
    rows, size = whole(rng, 200, 400), whole(rng, 40, 90)
    places = rng.uniform(size=rows)
    design = 20 * np.abs(places[:, None] - np.linspace(0, 1, size))
    y = _observed(rng, 3 * np.sin(rng.uniform(2, 20) * places))
    text = program(
        data="int N; int K; matrix[N, K] X; vector[N] y;",
        parameters=f"real mu; {_SCALE} vector[K] raw;",
        transformed_parameters="vector[K] x = tau * raw;",
        model=f"{_PRIORS} raw ~ std_normal(); y ~ normal(mu + X * x, 1);",
    )
    data = {"N": rows, "K": size, "X": design, "y": y}
    return Problem(text, data, solved(design, y, np.eye(size), "x"))


def horseshoe(rng: Generator) -> Problem:
    """For means that are observed one by one, so each is a mixture over its own scale."""
    count, width, slab = whole(rng, 40, 120), rng.uniform(0.05, 0.3), 20
    y = rng.normal(size=count) + np.pad([3, -4, 5, 8, -15], (0, count - 5))
    text = program(
        data="int K; real width; real slab; vector[K] y;",
        parameters="vector[K] raw; vector<lower=0>[K] lambda;",
        transformed_parameters="vector[K] x = raw ./ sqrt(inv_square(width * lambda) + slab ^ -2);",
        model="raw ~ std_normal(); lambda ~ cauchy(0, 1); y ~ normal(x, 1);",
    )
    scales = np.exp(np.linspace(-16, 16, 1601))
    variances = 1 / ((width * scales) ** -2 + slab**-2)
    kept, quantities = variances / (1 + variances), {}
    for at, own in enumerate(y[:8]):
        evidence = -(own**2 / (1 + variances) + np.log1p(variances)) / 2
        weights = softmax(evidence + np.log(scales / (1 + scales**2)))
        exact = of_mixture(weights, own * kept[:, None], np.sqrt(kept)[:, None])
        quantities[f"x[{at + 1}]"] = Quantity("x", exact, leading(count)[at, None])
    return Problem(text, {"K": count, "width": width, "slab": slab, "y": y}, quantities)


KINDS: dict[str, Kind] = {
    "smooth trend": smooth_trend,
    "walk from its shocks": partial(shocks, persistence=1.0),
    "autoregression from its shocks": partial(shocks, persistence=0.95),
    "field": field,
    "many groups": partial(many_groups, spread=(1, 4)),
    "many groups, mass in the neck": partial(many_groups, spread=(0.03, 0.15)),
    "spline": spline,
    "horseshoe": horseshoe,
}
