"""The two learners that need no structure: warps of single values, and Lanczos's axes."""

import numpy as np
import pytest
from scipy import stats
from support import chains, matches

import aestan
from aestan.autoencoder.misfit import Presamples
from aestan.layers import Funnel, Spline
from aestan.learning.spectrum import extreme_axes
from aestan.learning.warps import spline

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


def half_normal_and_normals(points):
    """The first is the logarithm of a half-normal scale."""
    gradients, t = -points, points[:, 0]
    gradients[:, 0] = 1 - np.exp(2 * t)
    return t - np.exp(2 * t) / 2 - (points[:, 1:] ** 2).sum(axis=1) / 2, gradients


def test_a_scale_near_zero_gets_its_neck_from_draws_that_never_reached_it():
    points = np.random.default_rng(0).normal(size=(400, 30))
    points = points[np.abs(points[:, 0]) > 0.05]
    points[:, 0] = np.log(np.abs(points[:, 0]))
    found = spline(half_normal_and_normals, Presamples(points, half_normal_and_normals(points)[1]))
    assert found.layers[0].own.tolist() == [0]
    shares = np.array([0.002, 0.02, 0.5, 0.98])
    z = found.encode(np.log(stats.halfnorm.ppf(shares))[:, None] * np.ones(30))[:, 0]
    np.testing.assert_allclose(z, stats.norm.ppf(shares), atol=0.3)


def test_a_value_with_two_peaks_is_not_warped():
    def two_peaks(x):
        return np.log(np.cosh(3 * x[:, 0])) - x[:, 0] ** 2 / 2, 3 * np.tanh(3 * x) - x

    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 1)) + rng.choice([-3, 3], (400, 1))
    assert not spline(two_peaks, Presamples(points, two_peaks(points)[1]))


def test_a_whole_fit_warps_skewed_values_and_reaches_their_tails():
    fit = aestan.fit("parameters { vector<lower=0>[3] s; } model { s ~ gamma(0.3, 1); }", seed=1)
    assert fit._record.plan.stack.has(Spline)
    white = stats.norm.ppf(stats.gamma.cdf(chains(fit, "s"), 0.3))
    assert matches(white, 0, 1)
    assert not matches(1.15 * white, 0, 1)


def test_lanczos_whitens_a_few_stiff_directions_that_make_every_value_look_narrow():
    rng, size = np.random.default_rng(0), 1000
    units, stiff = np.exp(rng.normal(size=size)), rng.normal(size=(12, size))
    precision = (np.eye(size) + stiff.T @ stiff) / np.outer(units, units)
    points = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(size, 60))).T
    found = extreme_axes(lambda x: (None, -x @ precision), Presamples(points, -points @ precision))

    def condition(coordinates):
        moves = coordinates.whole().push(np.eye(size))
        return np.linalg.cond(moves @ precision @ moves.T)

    assert condition(found.keeping(np.argsort(found.stretch)[:12])) < 3
    assert condition(found.keeping(np.arange(0))) > 300


# Every value touches every other, so no sparse factor exists.
DENSE = """data { int N, D; matrix[N, D] A; vector[N] y; }
parameters { real<lower=0> tau; vector[D] z; }
model { tau ~ lognormal(0, 0.05); z ~ std_normal(); y ~ normal(A * reverse(tau * z), 1); }"""


def test_a_whole_fit_of_a_large_full_hessian_gets_its_axes_and_is_right(only_learners):
    only_learners("spectrum")
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(10, 1000)), 30 * rng.normal(size=10)
    fit = aestan.fit(DENSE, {"N": 10, "D": 1000, "A": A, "y": y}, seed=1, draws=250)
    assert fit._record.plan.stack.has(Funnel)
    assert fit._record.stats["n_steps"].mean() < 40
    # The data outweigh the prior a thousand times, so the fitted values are y ± 1.
    fitted = (chains(fit, "tau")[..., None] * chains(fit, "z"))[..., ::-1] @ A.T
    shrunk = np.linalg.solve(np.eye(10) + np.linalg.inv(A @ A.T), y)
    assert matches(fitted, shrunk, 1)
    assert not matches(fitted, shrunk, 1.3)
