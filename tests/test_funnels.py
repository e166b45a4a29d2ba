"""The nonlinear coordinates of hierarchical models, against exact answers."""

import re
from functools import partial

import numpy as np
import pytest
import stanli
from scipy.stats import norm
from support import chains, loaded, matches, told

import aestan
from aestan.layers import Subspace
from aestan.learning.hierarchy import hierarchy
from aestan.output.export import exported_program
from aestan.pipeline import checking
from aestan.sampling.target import Target

CENTRED = """
data { int J; vector[J] y; }
parameters { real mu; real<lower=0> tau; vector[J] effect; }
model {
  mu ~ normal(0, 2);
  tau ~ lognormal(-1, 0.5);
  effect ~ normal(mu, tau);
  y ~ normal(effect, 1);
}"""
DATA = {"J": 60, "y": np.random.default_rng(0).normal(1, 1.05, 60)}
NEAL = "parameters { real v; vector[9] x; } model { v ~ normal(0, 3); x ~ normal(0, exp(v / 2)); }"


# Crossed effects, whose scales can come near zero.
CROSSED = """
data { int J; int K; matrix[J, K] y; }
parameters { real<lower=0> s; real<lower=0> t; vector[J] a; vector[K] b; }
model {
  s ~ normal(0, 1);
  t ~ normal(0, 1);
  a ~ normal(0, s);
  b ~ normal(0, t);
  for (j in 1:J) y[j] ~ normal(a[j] + b, 1);
}"""
TABLE = {"J": 6, "K": 5, "y": np.random.default_rng(0).normal(0.5, 1, (6, 5))}


def exact_crossed_moments():
    """Of s, t, a and b. Given the scales the rest is Gaussian; they are summed over a grid."""
    design = np.hstack([np.repeat(np.eye(6), 5, axis=0), np.tile(np.eye(5), (6, 1))])
    scales = np.stack(np.meshgrid(*[np.arange(0.01, 4, 0.02)] * 2), axis=2).reshape(-1, 2)
    prior, pull = np.repeat(scales, [6, 5], axis=1) ** 2, TABLE["y"].ravel() @ design
    covariance = np.linalg.inv(design.T @ design + np.eye(11) / prior[:, None])
    effects = covariance @ pull
    volume = np.linalg.slogdet(covariance)[1] - np.log(prior).sum(axis=1)
    weights = np.exp((volume + effects @ pull - (scales**2).sum(axis=1)) / 2)
    variances = np.hstack([0 * scales, covariance.diagonal(axis1=1, axis2=2)])
    return mixed(np.hstack([scales, effects]), variances, weights)


def mixed(means, variances, weights):
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))


def crossed_is_exact(draws_of):
    table = np.concatenate([np.atleast_3d(draws_of(name)) for name in "stab"], axis=2)
    return matches(table, *exact_crossed_moments())


def exact_moments():
    """Of mu, tau and the effects, by quadrature over mu and log tau."""
    mu, log_tau = np.meshgrid(np.linspace(-1, 3, 201), np.linspace(-4, 2, 201))
    mu, tau, y = mu.reshape(-1, 1), np.exp(log_tau).reshape(-1, 1), DATA["y"]
    density = norm.logpdf(y, mu, np.hypot(tau, 1)).sum(axis=1, keepdims=True)
    density += norm.logpdf(mu, 0, 2) + norm.logpdf(np.log(tau), -1, 0.5)
    weights = np.exp(density - density.max()).ravel()
    share = tau**2 / (1 + tau**2)
    means = np.hstack([mu, tau, mu + share * (y - mu)])
    return mixed(means, np.hstack([0 * mu, 0 * tau, share + 0 * y]), weights)


def is_exact(mu, tau, effect):
    return matches(np.concatenate([mu[..., None], tau[..., None], effect], 2), *exact_moments())


def fit_is_exact(fit):
    return is_exact(*(chains(fit, name) for name in ("mu", "tau", "effect")))


def test_declarations_tell_the_shared_parameters_from_the_local(write):
    model = write("""parameters {
      vector[40] a; real m; vector<lower=0>[2] s; vector[0] none; vector[2] b; simplex[6] w;
    } model { a ~ std_normal(); }""")
    found = hierarchy(Target(loaded(model)[0], 50))
    assert sorted(found.shared) == [40, 41, 42, 43, 44]
    assert sorted(found.possible_gauges) == [40, 41, 42]
    assert found.groups == [slice(45, 50), slice(0, 40)]


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_centred_model_is_exact_and_mixes_far_better(write, engine, only_learners):
    model = write(CENTRED)
    fit = aestan.fit(model, DATA, engine=engine, seed=1)
    assert "the effects follow" in told(fit)
    assert fit.ok
    assert fit_is_exact(fit)

    mu, tau, effect = (chains(fit, name) for name in ("mu", "tau", "effect"))
    theta = np.column_stack([mu[0], np.log(tau[0]), effect[0]])
    density = loaded(model, DATA)[0].model.log_density(theta)[0]
    assert np.ptp(fit._record.stats["lp"][0] - density) < 1e-4

    only_learners("axes")
    linear = aestan.fit(model, DATA, engine="embedded", seed=1)
    assert fit._record.verdict.ess_bulk > 3 * linear._record.verdict.ess_bulk


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_given_size_keeps_the_funnel(write):
    fit = aestan.fit(write(CENTRED), DATA, latent=5, seed=1)
    assert re.search("size 5; linear, .*Keras.* the effects follow", told(fit))
    assert fit_is_exact(fit)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_it_is_resumed_and_exported_with_its_funnel(write, folder):
    model, output = write(CENTRED), folder / "fit.nc"
    aestan.fit(model, DATA, draws=300, output=output, seed=1)
    aestan.resume(output, draws=1500, data=DATA)
    fit = aestan.load(output)
    assert "the effects follow" in str(fit)
    assert fit_is_exact(fit)

    text = exported_program(fit._record, loaded(model, DATA)[0].program)
    without_volume = re.sub(r"target \+= \w+log_jacobian;", "", text)
    for code in (text, without_volume):
        alone = stanli.Model(stan_code=code, data=DATA).sample(seed=1, refresh=0)
        assert is_exact(*(alone.draws(name) for name in ("mu", "tau", "effect"))) == (code is text)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
@pytest.mark.parametrize("seed", range(6))
def test_neals_funnel_is_right_or_fails_aloud(write, seed):
    fit = aestan.fit(write(NEAL), seed=seed)
    assert not fit.ok or matches(chains(fit, "v"), 0, 3)


@pytest.fixture
def first_run_diverges(monkeypatch):
    """On any path, as it does on some where a scale's neck is deep."""
    verdicts, check = [], checking.check

    def checked(*arguments):
        verdicts.append(verdict := check(*arguments))
        if len(verdicts) == 1:
            verdict.divergences, verdict.diverged_often, verdict.failures = 50, True, ["diverged"]
        return verdict

    monkeypatch.setattr(checking, "check", checked)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_deep_funnel_of_crossed_effects_is_exact(write):
    fit = aestan.fit(write(CROSSED), TABLE, seed=1)
    assert fit.ok
    assert crossed_is_exact(partial(chains, fit))


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_failed_run_is_learned_from_and_repeated(write, engine, first_run_diverges):
    fit = aestan.fit(write(CROSSED), TABLE, engine=engine, seed=1)
    assert "learning again" in fit._record.state.rungs
    assert fit.ok
    assert crossed_is_exact(partial(chains, fit))


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_repeated_run_is_resumed_and_exported(write, folder, first_run_diverges):
    model, output = write(CROSSED), folder / "fit.nc"
    aestan.fit(model, TABLE, output=output, seed=2)
    fit = aestan.resume(output, draws=1000, data=TABLE)
    assert "learning again" in fit._record.state.rungs
    assert crossed_is_exact(partial(chains, fit))

    text = exported_program(fit._record, loaded(model, TABLE)[0].program)
    assert crossed_is_exact(
        stanli.Model(stan_code=text, data=TABLE).sample(seed=1, refresh=0).draws
    )


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_mass_in_a_funnels_neck_is_found(write, seed):
    program = CENTRED.replace("lognormal(-1, 0.5)", "cauchy(0, 5)")
    y = np.random.default_rng(1).normal(0, 1.3, 25)
    tau = np.arange(0.0005, 5, 0.001)
    variance = 1 + tau**2  # of y given mu, which is then integrated out
    precision = 1 / 4 + len(y) / variance
    density = (y.sum() / variance) ** 2 / precision - y @ y / variance
    density -= len(y) * np.log(variance) + np.log(precision)
    weights = np.exp((density - density.max()) / 2) / (25 + tau**2)
    neck = tau[np.searchsorted(np.cumsum(weights) / weights.sum(), 0.02)]
    fit = aestan.fit(write(program), {"J": len(y), "y": y}, seed=seed)
    assert fit.ok
    assert matches(chains(fit, "tau") < neck, 0.02, 0.14)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_effects_with_a_kink_reach_their_neck(write):
    """Differences of gradients see no curvature in a Laplace prior."""
    program = """data { vector[60] y; } parameters { real<lower=0> tau; vector[60] z; }
    model { tau ~ normal(0, 2); z ~ double_exponential(0, 1); y ~ normal(tau * z, 1); }"""
    y = np.random.default_rng(2).normal(size=60)
    y *= 1.15 / np.sqrt((y**2).mean())
    tau = np.arange(0.0005, 3, 0.001)[:, None]
    sides = (1 / (2 * tau**2) - side / tau + norm.logcdf(side - 1 / tau) for side in (y, -y))
    density = (np.logaddexp(*sides) - np.log(tau)).sum(axis=1) - tau[:, 0] ** 2 / 8
    weights = np.exp(density - density.max())
    neck = tau[np.searchsorted(np.cumsum(weights) / weights.sum(), 0.01), 0]
    fit = aestan.fit(write(program), {"y": y}, draws=4000, seed=1)
    assert fit.ok
    assert matches(chains(fit, "tau") < neck, 0.01, 0.0995)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_regression_with_group_effects_is_folded_and_straightened(write, engine):
    model = write("""
    data { int N; int K; int J; matrix[N, K] X; array[N] int group; vector[N] y; }
    parameters { real<lower=0> tau; vector[K] beta; vector[J] effect; }
    model {
      tau ~ lognormal(-1, 0.7);
      beta ~ normal(0, 1);
      effect ~ normal(0, tau);
      y ~ normal(X * beta + effect[group], 1);
    }""")
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 12)), np.arange(80) % 40
    y = X @ rng.normal(size=12) + rng.normal(0, 0.4, 40)[group] + rng.normal(size=80)
    data = {"N": 80, "K": 12, "J": 40, "X": X, "group": group + 1, "y": y}
    fit = aestan.fit(model, data, engine=engine, seed=1)
    assert "set their curvature" in told(fit)
    assert ("beta is folded" in told(fit)) == (engine == "embedded")
    assert fit._record.state.planned_reduction.has(Subspace)

    design, tau = np.hstack([X, np.eye(40)[group]]), np.exp(np.linspace(-5, 2, 300))[:, None]
    prior, pull = np.hstack([np.ones((300, 12)), np.tile(tau**2, 40)]), y @ design
    covariance = np.linalg.inv(design.T @ design + np.eye(52) / prior[:, None])
    means = covariance @ pull
    density = np.linalg.slogdet(covariance)[1] - np.log(prior).sum(axis=1) + means @ pull
    density = density / 2 + norm.logpdf(np.log(tau[:, 0]), -1, 0.7)
    variances = np.hstack([0 * tau, covariance.diagonal(axis1=1, axis2=2)])
    exact = mixed(np.hstack([tau, means]), variances, np.exp(density - density.max()))
    draws = [np.atleast_3d(chains(fit, name)) for name in ("tau", "beta", "effect")]
    assert matches(np.concatenate(draws, axis=2), *exact)
