"""A latent series is observed with noise whose SD may be near zero, which makes a neck."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Exact, Grid, covering, of_mixture
from benchmarks.calibration.problem import MOST_COLUMNS, Kind, Problem, plain, program, whole

_START_SD = 3
_PRIORS = {
    "normal(0, 1)": stats.norm(),
    "exponential(1)": stats.expon(),
    "student_t(3, 0, 2.5)": stats.t(3, 0, 2.5),
}


@dataclass(frozen=True)
class Process:
    """The series is x = sigma_x·learned·u + fixed·v, for standard normal vectors u and v."""

    learned: Array
    fixed: Array
    parameters: str
    transformed: str
    prior: str
    data: dict[str, float] = field(default_factory=dict)

    def draw(self, rng: Generator, sigma_x: float) -> Array:
        u, v = (rng.normal(size=part.shape[1]) for part in (self.learned, self.fixed))
        return sigma_x * self.learned @ u + self.fixed @ v

    def spectra(self, sigma_x: Array) -> tuple[Array, Array, Array]:
        """Return the covariance's eigenvalues and vectors for each distinct SD, and their index."""
        distinct, index = np.unique(sigma_x, return_inverse=True)
        learned, fixed = self.learned @ self.learned.T, self.fixed @ self.fixed.T
        values, vectors = np.linalg.eigh(distinct[:, None, None] ** 2 * learned + fixed)
        return np.maximum(values, 0), vectors, index  # rounding can make one negative


def random_walk(rng: Generator, count: int, centred: bool) -> Process:
    matrices = np.tri(count)[:, 1:], np.full((count, 1), _START_SD)
    if centred:
        prior = f"x[1] ~ normal(0, {_START_SD}); tail(x, T - 1) ~ normal(head(x, T - 1), sigma_x);"
        return Process(*matrices, "vector[T] x;", "", prior)
    return Process(
        *matrices,
        "real first; vector[T - 1] u;",
        "vector[T] x = first + sigma_x * append_row(0, cumulative_sum(u));",
        f"first ~ normal(0, {_START_SD}); u ~ std_normal();",
    )


def autoregression(rng: Generator, count: int, centred: bool) -> Process:
    """Draw a stationary AR(1) process with a known coefficient."""
    rho = rng.uniform(0.7, 0.95)
    learned = np.linalg.inv(np.eye(count) - rho * np.eye(count, k=-1))
    learned[:, 0] /= np.sqrt(1 - rho**2)
    matrices, data = (learned, np.zeros((count, 0))), {"rho": rho}
    if centred:
        prior = """x[1] ~ normal(0, sigma_x / sqrt(1 - square(rho)));
  tail(x, T - 1) ~ normal(rho * head(x, T - 1), sigma_x);"""
        return Process(*matrices, "vector[T] x;", "", prior, data)
    transformed = """vector[T] x;
  x[1] = sigma_x * u[1] / sqrt(1 - square(rho));
  for (t in 2:T) x[t] = rho * x[t - 1] + sigma_x * u[t];"""
    return Process(*matrices, "vector[T] u;", transformed, "u ~ std_normal();", data)


def local_linear_trend(rng: Generator, count: int, centred: bool) -> Process:
    """Draw a level and a slope that both wander. The slope's SD is known, to keep two scales."""
    bend, sums = rng.uniform(0.05, 0.2), np.tri(count)[:, 1:]
    fixed = np.column_stack([np.full(count, _START_SD), bend * sums @ np.tri(count - 1)])
    matrices, data = (sums, fixed), {"bend": bend}
    if centred:
        prior = f"""x[1] ~ normal(0, {_START_SD}); slope[1] ~ normal(0, bend);
  tail(slope, T - 2) ~ normal(head(slope, T - 2), bend);
  tail(x, T - 1) ~ normal(head(x, T - 1) + slope, sigma_x);"""
        return Process(*matrices, "vector[T] x; vector[T - 1] slope;", "", prior, data)
    return Process(
        *matrices,
        "real first; vector[T - 1] u; vector[T - 1] v;",
        """vector[T - 1] slope = bend * cumulative_sum(v);
  vector[T] x = first + append_row(0, cumulative_sum(slope + sigma_x * u));""",
        f"first ~ normal(0, {_START_SD}); u ~ std_normal(); v ~ std_normal();",
        data,
    )


def _scales(process: Process, y: Array, prior: Any) -> Grid:
    """Return the posterior of the logarithms of sigma_x and sigma_y, with x integrated out."""

    def density(logs: Array) -> Array:
        sds = np.exp(logs)
        values, vectors, index = process.spectra(sds[:, 0])
        total = values[index] + sds[:, 1:] ** 2
        evidence = -((y @ vectors)[index] ** 2 / total + np.log(total)).sum(axis=1) / 2
        return evidence + (prior.logpdf(sds) + logs).sum(axis=1)

    return covering(density, [(-12, 3)] * 2)


def _states(process: Process, y: Array, scales: Grid) -> Exact:
    """Return the marginals of the leading states, which are Gaussian given the scales."""
    values, vectors, _ = process.spectra(np.exp(scales.axes[0]))
    noise = np.exp(2 * scales.axes[1])[:, None]
    kept = values[:, None] / (values[:, None] + noise)
    back = vectors[:, :MOST_COLUMNS].swapaxes(1, 2)
    means, variances = (kept * (y @ vectors)[:, None]) @ back, (kept * noise) @ back**2
    return of_mixture(scales.weights, np.concatenate(means), np.sqrt(np.concatenate(variances)))


def observed(
    rng: Generator,
    latent: Callable[[Generator, int, bool], Process],
    centred: bool,
    neck: tuple[float, float],
) -> Problem:
    """Draw data until the 1% quantile of sigma_y, over its mean, lies in the range `neck`."""
    count, prior = whole(rng, 25, 45), str(rng.choice(list(_PRIORS)))
    process = latent(rng, count, centred)
    while True:
        sigma_x = rng.uniform(0.5, 1.5)
        y = rng.normal(process.draw(rng, sigma_x), sigma_x * rng.uniform(0.2, 0.9))
        scales = _scales(process, y, _PRIORS[prior])
        noise = scales.marginal(1, np.exp)
        if neck[0] < noise.low[0] / noise.mean[0] < neck[1]:
            break
    text = program(
        data="int T; vector[T] y;" + "".join(f" real {name};" for name in process.data),
        parameters=f"real<lower=0> sigma_x; real<lower=0> sigma_y; {process.parameters}",
        transformed_parameters=process.transformed,
        model=f"""sigma_x ~ {prior}; sigma_y ~ {prior};
  {process.prior}
  y ~ normal(x, sigma_y);""",
    )
    exact = plain(sigma_x=scales.marginal(0, np.exp), sigma_y=noise, x=_states(process, y, scales))
    return Problem(text, {"T": count, "y": y} | process.data, exact)


_PROCESSES = {"random walk": random_walk, "AR(1)": autoregression, "trend": local_linear_trend}
# For comparison, a half-normal's 1% quantile is 0.016 of its mean.
_NECKS = {"mass": (0, 0.03), "a tail": (0.05, 0.2)}
KINDS: dict[str, Kind] = {
    f"{spelling} {name}, {amount} in the neck": partial(
        observed, latent=latent, centred=centred, neck=neck
    )
    for name, latent in _PROCESSES.items()
    for spelling, centred in (("centred", True), ("non-centred", False))
    for amount, neck in _NECKS.items()
}
