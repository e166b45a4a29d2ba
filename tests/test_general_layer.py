"""The general layer's learner: its sparse algebra, what it finds by probing, and whole fits."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support import chains, loaded, matches

import aestan
from aestan.common import meter
from aestan.common.settings import Settings
from aestan.control.home import burn_in
from aestan.control.search import Search
from aestan.control.trial import Trials
from aestan.layers import Effects, Triangular
from aestan.learning import limits
from aestan.learning.general.cholesky import factors, ordered
from aestan.learning.general.climbing import Climb
from aestan.learning.general.hessians import hessians_of
from aestan.learning.general.laplace import conditionals
from aestan.learning.general.profiles import find_peak, profiled
from aestan.learning.general.structure import find_structure
from aestan.learning.hierarchy import variables
from aestan.learning.probing import behind
from aestan.sampling.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


def random_precision(rng, size):
    half = sparse.random_array((size, size), density=rng.choice([0.005, 0.02, 0.5]), rng=rng)
    half = half.toarray()
    half[: rng.integers(3)] = rng.random(size)
    return half + half.T + np.diag((half + half.T).sum(axis=0) + rng.random(size) + 0.1)


@pytest.mark.parametrize("seed", range(12))
def test_a_sparse_hessian_is_read_factored_and_solved(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 150)
    precision, every = random_precision(rng, size), np.arange(size)
    pattern, spared = sparse.csr_array(precision != 0), rng.random(size) < 0.05
    found = hessians_of(lambda x: (0, -x @ precision), every, np.ones(size), pattern, spared)
    assert set(every[spared]) <= set(found.places[: found.ordering.core])
    points, right = rng.normal(size=(3, size)), rng.normal(size=(size, 3))
    scales, entries = found.at(points)
    own, ordered_precision = (
        factors(found.ordering, entries),
        precision[np.ix_(*[found.places] * 2)],
    )
    solved = scales * own.solve(scales * right)
    np.testing.assert_allclose(ordered_precision @ solved, right, atol=1e-6)
    log_determinant = (np.log(own.pivots) - 2 * np.log(scales)).sum(axis=0)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(precision)[1], atol=1e-6)


def test_negative_curvature_is_turned_over_and_a_matrix_with_a_nan_is_not_used():
    ordering = ordered(sparse.csr_array(np.ones((2, 2), bool)), np.zeros(2, bool))
    entries = np.zeros((ordering.entries, 3))
    entries[:2], entries[ordering.entry(np.array(1), np.array(0))] = 1, [0.6, 1.5, np.nan]
    np.testing.assert_allclose(factors(ordering, entries).pivots[0], [0.64, 1.5 - 1 / 1.5, np.nan])


# Intercepts and slopes by group, with correlation tanh(r) and log SDs s. All are one posterior.
SLOPES = """data { int J; matrix[J, 2] y; } parameters { %s }
transformed parameters { %s }
model { %s to_vector(y) ~ normal(to_vector(b), 0.7); }"""
BOUND, FREE = "vector<lower=0>[2] sd; ", "vector[2] s; "
ROOT = "matrix[2, 2] L = [[1, 0], [rho, sqrt(1 - rho^2)]]; "
PRIOR = "sd ~ lognormal(0, 0.5); "
CENTRED = "for (j in 1:J) b[j] ~ multi_normal([0, 0], quad_form_diag([[1, rho], [rho, 1]], sd));"
SHIFTED = "matrix[J, 2] b = z * diag_pre_multiply(sd, L)';"
SPELLINGS = {
    "Cholesky factor": (
        BOUND + "cholesky_factor_corr[2] L; matrix[J, 2] z;",
        "real rho = L[2, 1]; " + SHIFTED,
        PRIOR + "L ~ lkj_corr_cholesky(1); to_vector(z) ~ std_normal();",
    ),
    "no bounds": (
        FREE + "real r; matrix[J, 2] z;",
        "vector[2] sd = exp(s); real rho = tanh(r); " + ROOT + SHIFTED,
        "s ~ normal(0, 0.5); target += log1m(rho^2); to_vector(z) ~ std_normal();",
    ),
    "centred": (BOUND + "real<lower=-1, upper=1> rho; matrix[J, 2] b;", "", PRIOR + CENTRED),
    "centred, no bounds": (
        "matrix[J, 2] b; real r; " + FREE,
        "vector[2] sd = exp(s); real rho = tanh(r);",
        "s ~ normal(0, 0.5); target += log1m(rho^2); " + CENTRED,
    ),
    "correlation matrix": (
        BOUND + "corr_matrix[2] R; matrix[J, 2] b;",
        "real rho = R[1, 2];",
        PRIOR + CENTRED,
    ),
}


def slopes_data(groups=60):
    return {
        "J": groups,
        "y": np.random.default_rng(0).normal(size=(groups, 2)) @ [[1.5, 0.6], [0, 1]],
    }


def log_marginal(y, t):
    """Of (s, r), with the effects integrated out."""
    sd, rho = np.exp(t[:, :2]), np.tanh(t[:, 2])
    covariance = sd[:, None] * sd[..., None] * (np.eye(2) + rho[:, None, None] * (1 - np.eye(2)))
    covariance += 0.49 * np.eye(2)
    fit = np.linalg.solve(covariance, y.T @ y).trace(axis1=1, axis2=2)
    prior = np.log1p(-(rho**2)) - 2 * (t[:, :2] ** 2).sum(axis=1)
    return prior - (fit + len(y) * np.linalg.slogdet(covariance)[1]) / 2


@pytest.mark.parametrize(
    ("spelling", "layer"),
    [*((one, Effects) for one in SPELLINGS), ("no bounds", Triangular), ("centred", Triangular)],
)
def test_correlated_effects_are_exact_and_quick_in_any_spelling(spelling, layer, monkeypatch):
    if layer is Triangular:
        monkeypatch.setattr("aestan.learning.effects.find_blocks", lambda *_: [])
    data = slopes_data()
    fit = aestan.fit(SLOPES % SPELLINGS[spelling], data, seed=1)
    assert fit.ok
    record = fit._record
    assert record.plan.stack.has(layer)
    assert record.stats["n_steps"].sum() / record.verdict.ess_bulk < 60

    axes = np.linspace(-0.6, 1.2, 40), np.linspace(-1, 1, 40), np.linspace(-1, 3, 60)
    t = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    weights, values = np.exp(log_marginal(data["y"], t)), np.c_[np.exp(t[:, :2]), np.tanh(t[:, 2])]
    mean = np.average(values, 0, weights)
    sd = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    draws = np.dstack([chains(fit, "sd"), chains(fit, "rho")])
    assert matches(draws, mean, sd)
    assert not matches(mean + 1.15 * (draws - mean), mean, sd)


def structure_of(program, data, point=None):
    problem, starts = loaded(program, data)
    target, point = Target(problem, starts.shape[1]), starts[0] / 4 if point is None else point
    return find_structure(
        target.probe, point, np.full(len(point), 0.3), variables(target), np.zeros(0, int)
    ), point


def test_laplaces_marginal_is_exact_for_gaussian_effects():
    data = slopes_data()
    structure, point = structure_of(SLOPES % SPELLINGS["no bounds"], data)
    assert structure.shared.tolist() == [0, 1, 2]
    points = point + np.random.default_rng(0).normal(0, 0.5, (5, len(point)))
    heights = conditionals(structure, points).heights
    assert np.ptp(heights - log_marginal(data["y"], points[:, :3])) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_climb_reaches_the_peak_from_a_poor_guess_and_stays_inside_a_wall(seed):
    rng = np.random.default_rng(seed)
    root = np.eye(8) + 0.3 * rng.normal(size=(8, 8))
    precision, peak = root @ root.T, np.append(rng.normal(size=7), 0)

    def evaluate(points, _=None):
        gaps = points[:, 1:] - peak
        levels = -np.vecdot(gaps, gaps @ precision) / 2
        return np.where(levels < -500, np.nan, levels), np.insert(-gaps @ precision, 0, 9, axis=1)

    starts = np.vstack([rng.normal(size=(3, 9)), np.full(9, np.nan)])
    guesses = {True: lambda g: g @ np.linalg.inv(precision), False: lambda g: 30 * g}
    for is_exact, guess in guesses.items():
        climb = Climb(evaluate, np.arange(1, 9), starts, evaluate(starts))
        climb.run(guess, 80, 1e-10)
        np.testing.assert_allclose(climb.levels[:3], 0, atol=1e-6)
        np.testing.assert_array_equal(climb.points[:, 0], starts[:, 0])
        assert climb.is_quadratic.tolist() == [is_exact] * 3 + [False]


def test_a_known_neighbour_saves_gradients_and_changes_no_height():
    program = """data { matrix[200, 40] X; array[200] int y; }
    parameters { real<lower=0> s; vector[40] b; }
    model { s ~ lognormal(0, 1); b ~ normal(0, s); y ~ poisson_log(X * b); }"""
    rng, counts = np.random.default_rng(0), []
    design = rng.normal(size=(200, 40)) / 4
    data = {"X": design, "y": rng.poisson(np.exp(design @ rng.normal(size=40) / 2))}
    structure, point = structure_of(program, data)
    known, probe = conditionals(structure, point[None]), structure.hessians.evaluate

    def counted(points):
        counts[-1] += len(points)
        return probe(points)

    structure = replace(structure, hessians=replace(structure.hessians, evaluate=counted))
    starts, heights = known.points + np.outer([-0.5, -0.2, 0.3], np.eye(41)[0]), []
    for neighbours in (None, known):
        counts.append(0)
        heights.append(conditionals(structure, starts, neighbours).heights)
    np.testing.assert_allclose(*heights, atol=limits.SETTLED_HEIGHT)
    assert counts[1] < 0.7 * counts[0]


def test_smoothing_finds_the_marginal_where_an_effect_scales_the_others():
    """Each y is N(0, 1 + exp(2·(t + a))). At the mode, a has swollen to let every x shrink."""
    program = """data { vector[300] y; }
    parameters { real<lower=0> s; vector[70] a; vector[300] x; }
    model {
      s ~ lognormal(0, 1); a ~ normal(0, 0.1); x ~ std_normal();
      y ~ normal(s * exp(a[1]) * x, 1);
    }"""
    y = np.random.default_rng(0).normal(size=300)
    structure, point = structure_of(program, {"y": 1.5 * y / np.sqrt((y**2).mean())})
    point[0] = np.log(1.25) / 2  # at which the data ask for an a of zero
    smoothed, mode = (
        conditionals(replace(structure, is_smoothed=own), point[None]).points[0, 1]
        for own in (True, False)
    )
    assert abs(smoothed) < 0.15 < 0.4 < mode


def test_forty_scales_are_shared_and_their_effects_are_not():
    program = """data { matrix[40, 30] y; } parameters { real m; vector[40] s; matrix[40, 30] b; }
    model {
      m ~ normal(0, 5); s ~ std_normal();
      for (k in 1:40) { b[k] ~ normal(m, exp(s[k])); y[k] ~ normal(b[k], 1); }
    }"""
    b, noise = np.random.default_rng(0).normal(size=(2, 40, 30))
    structure, _ = structure_of(program, {"y": b + noise}, np.append(np.zeros(41), b.T))
    assert len(structure.shared) > 30
    assert structure.shared.max() <= 40


def test_a_gaussian_has_nothing_to_follow():
    program = "parameters { real m; vector[80] b; } model { m ~ normal(0, 5); b ~ normal(m, 1); }"
    assert structure_of(program, {})[0] is None


GROUPS = """data { int J; vector[J] y; } parameters { real<lower=0> tau; vector[J] z; }
model { %s z ~ std_normal(); y ~ normal(tau * z, 1); }"""


def test_the_profile_reaches_a_neck_that_holds_one_draw_in_a_thousand():
    y = np.random.default_rng(0).normal(size=70)
    data = {"J": 70, "y": 1.1 * y / np.sqrt((y**2).mean())}
    structure, point = structure_of(GROUPS % "tau ~ std_normal();", data)
    marginal, _ = profiled(structure, find_peak(structure, point[None]))
    t = np.linspace(-14, 2, 4000)
    variance = 1 + np.exp(2 * t)
    weights = np.exp(t - np.exp(2 * t) / 2 - 35 * (np.log(variance) + 1.21 / variance))
    shares = np.interp(marginal.bent(np.array([[-3.0], [0], [3]]))[0][:, 0], t, weights.cumsum())
    odds = shares / (weights.sum() - shares)
    assert (np.abs(np.log(odds / [0.00135, 1, 740])) < np.log([3, 1.2, 10])).all()


def test_a_layer_without_its_volume_term_is_not_used(monkeypatch):
    monkeypatch.setattr(Triangular, "log_jacobian", lambda *_: 0.0)
    fit = aestan.fit(SLOPES % SPELLINGS["centred"], slopes_data(), autoencoder="pca", seed=1)
    assert not fit._record.plan.stack.has(Triangular)


def test_centred_effects_stay_white_deep_in_their_neck():
    program = """data { vector[50] y; vector[50] u; }
    parameters { vector[50] a; vector[2] g; real<lower=0> tau; }
    model {
      tau ~ std_normal(); g ~ normal(0, 5); a ~ normal(g[1] + g[2] * u, tau); y ~ normal(a, 1);
    }"""
    rng = np.random.default_rng(0)
    data = {"y": 3 + 0.9 * rng.normal(size=50), "u": rng.normal(size=50)}
    problem, starts = loaded(program, data)
    target, settings = Target(problem, 53), Settings(1)
    with meter.Meter(math.inf, []).running():
        trials = Trials(target, settings, lambda _: None)
        stack = Search.from_home(trials, burn_in(target, starts, settings)).run().probed
    assert stack.has(Triangular)
    z = rng.normal(size=(5, 53))
    z[:, 0] = -4
    assert (np.exp(stack.decode(z)[:, -1]) < 1e-2).all()
    misfit = (z + behind(target.probe, stack)(z)[1])[:, 1:]
    assert (misfit**2).sum(axis=1).max() < 5
