"""Posteriors that are easily got wrong in silence, each against its exact answer."""

import numpy as np
import pytest
from scipy.stats import norm
from support import chains, loaded, matches

import aestan
from aestan.diagnostics import lines, modes
from aestan.diagnostics.densities import has_own_gradient, same_density
from aestan.engines.base import ChainDied
from aestan.pipeline import stages
from aestan.sampling import regression
from aestan.stan import folding

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

REGRESSION = """
data { int N; int K; matrix[N, K] X; vector[N] y; vector[K] wide; }
parameters { vector[K] beta; }
model { %s y ~ normal(X * beta, 1); }"""
USUAL = "beta ~ normal(0, wide);"
SLAB = """parameters { vector[60] many; real a; real b; real rare; }
model {
  many ~ normal(3, 2);
  a ~ normal(0, 1);
  b ~ normal(a, 0.1);
  target += log_mix(0.01, normal_lpdf(rare | 0, 2), normal_lpdf(rare | 0, 0.1));
}"""


def exactly(X, wide, weight=1):
    """Data, and the exact mean and SD of beta."""
    rng, units = np.random.default_rng(5), np.abs(X).max(axis=0)
    y = X / units @ rng.normal(2, 1, X.shape[1]) + rng.normal(size=len(X))
    prior = np.diag(weight / (units * wide) ** 2)
    covariance = np.linalg.inv((X / units).T @ (X / units) + prior)
    data = {"N": len(X), "K": X.shape[1], "X": X, "y": y, "wide": wide * np.ones(X.shape[1])}
    return data, covariance @ (y @ X / units) / units, np.sqrt(covariance.diagonal()) / units


@pytest.mark.parametrize(
    ("units", "wide"), [([1, 1, 1e13], 10), ([1, 1, 1], [1e15, 1, 1e15]), ([1e-9, 1, 1e7], 1e10)]
)
def test_a_coefficient_is_identified_in_any_units(write, units, wide):
    X = np.random.default_rng(1).normal(1, 1, (300, 3)) * units
    data, mean, sd = exactly(X, np.array(wide))
    fit = aestan.fit(write(REGRESSION % USUAL), data, seed=1)
    assert fit.ok
    assert matches(chains(fit, "beta"), mean, sd)


def test_a_tempered_prior_keeps_its_weight(write):
    data, mean, sd = exactly(np.random.default_rng(0).normal(size=(8, 20)), 1, weight=5)
    fit = aestan.fit(write(REGRESSION % "target += 5 * normal_lpdf(beta | 0, wide);"), data, seed=1)
    assert matches(chains(fit, "beta"), mean, sd)


@pytest.mark.parametrize("chains_run", [1, 4])
def test_a_false_proof_is_caught_at_typical_points_and_dropped(write, monkeypatch, chains_run):
    """The design comes from default_rng(0), so noise from that stream would lie in its rows."""
    monkeypatch.setattr("aestan.stan.counting._summands", lambda node: list(folding.walk([node])))
    data, mean, sd = exactly(np.random.default_rng(0).normal(size=(8, 20)), 1, weight=5)
    model = write(REGRESSION % "target += 5 * normal_lpdf(beta | 0, wide);")
    fit = aestan.fit(model, data, seed=0, chains=chains_run)
    assert "folded program was dropped" in str(fit)
    assert not fit._record.state.reduction
    assert matches(chains(fit, "beta"), mean, sd)


def test_a_false_rank_is_caught_where_a_huge_initial_density_would_hide_it(write, monkeypatch):
    monkeypatch.setattr(regression, "row_space", lambda *_: np.eye(3)[:, [0, 2]])
    data, mean, sd = exactly(np.random.default_rng(1).normal(1, 1, (300, 3)) * [1, 1, 1e13], 10)
    fit = aestan.fit(write(REGRESSION % USUAL), data, seed=1)
    assert "folded program was dropped" in str(fit)
    assert matches(chains(fit, "beta"), mean, sd)


def test_a_comparison_without_a_valid_point_proves_nothing():
    nowhere = np.full(2, np.nan), np.zeros((2, 1))
    assert not same_density(lambda _: nowhere, np.ones((2, 1)), nowhere)


def test_the_last_resort_is_the_users_own_program(write, monkeypatch):
    def dies(*_):
        raise ChainDied("no finite density")

    monkeypatch.setattr(stages, "burn_in", dies)
    data, mean, sd = exactly(np.random.default_rng(0).normal(size=(8, 20)), 1)
    fit = aestan.fit(write(REGRESSION % USUAL), data, seed=1)
    assert "Stan's own adaptation took over" in str(fit)
    assert fit._record.program == fit._record.source
    assert matches(chains(fit, "beta"), mean, sd)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_slab_is_not_left_to_gaussian_noise(write, seed):
    """Stan must sample it: in all directions, or because the slice happens to hold it."""

    def stan_samples_it(fit):
        if fit.method == "full":
            return True
        ends = fit._record.plan.stack.decode(np.vstack([np.eye(2), np.zeros(2)]))[:, -1]
        return np.linalg.norm(ends[:2] - ends[2]) > 0.07  # most of its usual SD of 0.1

    assert stan_samples_it(aestan.fit(write(SLAB), latent=2, autoencoder="pca", seed=seed))
    forced = aestan.fit(write(SLAB), method="latent", latent=2, autoencoder="pca", seed=seed)
    assert not forced.ok or stan_samples_it(forced)


@pytest.mark.parametrize(
    ("in_density", "in_draws", "told"), [(0.02, 0.002, [1]), (0.02, 0.02, []), (0, 0, [])]
)
def test_a_slab_that_the_draws_neglect_shows_along_its_line(in_density, in_draws, told):
    def density(x):
        mixed = (1 - in_density) * norm.pdf(x[:, 1]) + in_density * norm.pdf(x[:, 1], 0, 7)
        return norm.logpdf(x[:, 0]) + np.log(mixed + 1e-300)

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 10_000, 2))
    draws[..., 1] *= np.where(rng.random((4, 10_000)) < in_draws, 7, 1)
    walked = lines.walk_out(draws, np.arange(2), density)
    assert lines.neglected_tails(draws, walked, density).tolist() == told


@pytest.mark.parametrize(("in_draws", "told"), [(0.0005, [0]), (0.013, [])])
def test_a_near_slab_on_one_side_shows_along_its_line(in_draws, told):
    def density(x):
        return np.log(0.987 * norm.pdf(x[:, 0]) + 0.013 * norm.pdf(x[:, 0], 5, 1.5) + 1e-300)

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 10_000, 1))
    draws = np.where(rng.random(draws.shape) < in_draws, 5 + 1.5 * draws, draws)
    walked = lines.walk_out(draws, np.arange(1), density)
    assert lines.neglected_tails(draws, walked, density).tolist() == told


def test_a_funnels_mouth_is_no_neglected_tail():
    def density(x):
        return norm.logpdf(x[:, 0]) + norm.logpdf(x[:, 1], 0, np.exp(x[:, 0] / 2))

    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    draws[..., 1] *= np.exp(draws[..., 0] / 2)
    from_mouth = lines._walk(np.array([4.0, 0]), np.arange(2), draws.std(axis=(0, 1)), density)
    assert lines._missing_variance(draws, from_mouth)[1] > 1
    assert not len(lines.neglected_tails(draws, from_mouth, density))


@pytest.mark.parametrize("seed", range(8))
def test_a_rare_slabs_sd_is_right_or_doubted(write, seed):
    fit = aestan.fit(write(SLAB), autoencoder="pca", seed=seed)
    is_doubted = any("rare" in message for message in fit.warnings)
    assert is_doubted or chains(fit, "rare").std() > 0.8 * np.sqrt(0.01 * 4 + 0.99 * 0.01)


def test_modes_that_the_null_space_hides_fail_the_check(write):
    program = (REGRESSION % USUAL).replace("normal(X * beta, 1)", "normal(square(X * beta), 0.4)")
    data = {"N": 1, "K": 900, "X": np.full((1, 900), 1 / 30), "y": [4], "wide": np.ones(900)}
    inits = [{"beta": np.full(900, side / 15)} for side in (-1, -1, 1, 1)]
    fit = aestan.fit(write(program), data, inits=inits, seed=1)
    assert modes.HIDDEN_MODES in fit.warnings


def test_chains_are_compared_along_the_direction_that_parts_them():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 900))
    assert not modes.chains_disagree(draws)
    draws[:2] += 0.1
    assert modes.chains_disagree(draws)


def test_a_retry_does_not_forget_the_mode_that_an_earlier_attempt_saw(write, monkeypatch):
    model = write("""parameters { real x; vector[2] rest; }
    model { target += log_sum_exp(-square(x) / 2, -square(x - 11) / 2); rest ~ std_normal(); }""")
    emitted = stages.emitted

    def in_one_mode_when_retried(job, target, plan, state):
        drawer, z = emitted(job, target, plan, state)
        return drawer, 0 * z if plan.stan_adapts else z

    monkeypatch.setattr("aestan.control.ladder.shows_modes", lambda _: False)
    monkeypatch.setattr(stages, "emitted", in_one_mode_when_retried)
    fit = aestan.fit(model, inits=[{"x": x} for x in (0, 0, 11, 11)], warmup=0, seed=1)
    assert chains(fit, "x").max() < 5.5
    assert modes.among(fit.warnings, [modes.MISSED_MODE])


@pytest.mark.parametrize("method", ["full", "latent"])
def test_energy_and_lp_add_up_to_a_kinetic_energy(write, method):
    data = exactly(np.random.default_rng(0).normal(size=(6, 200)), 1)[0]
    fit = aestan.fit(write(REGRESSION % USUAL), data, method=method, seed=1)
    stats, size = fit._record.stats, fit._record.state.walk.points.shape[1]
    assert matches(stats["energy"] + stats["lp"], size / 2, np.sqrt(size / 2))
    density = loaded(write(REGRESSION % USUAL), data)[0].model.log_density(chains(fit, "beta")[0])[
        0
    ]
    assert np.ptp(stats["lp"][0] - density) < 1e-6


def test_a_gradient_that_is_not_the_densitys_is_noticed(write):
    draws = np.random.default_rng(0).normal(size=(16, 3))
    assert has_own_gradient(lambda x: (-np.cosh(x).sum(axis=1), -np.sinh(x)), draws)
    assert not has_own_gradient(lambda x: (-np.cosh(x).sum(axis=1), 0.3 - np.sinh(x)), draws)
    stairs = write(
        "parameters { real x; } model { x ~ std_normal(); target += floor(1e6 * x) / 2e6; }"
    )
    assert any("gradient does not match" in text for text in aestan.fit(stairs, seed=1).warnings)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
@pytest.mark.parametrize(("share", "is_told"), [(0.5, True), (0.1, True), (1e-4, False)])
def test_a_mode_that_no_chain_finds_is_looked_for(write, share, is_told):
    model = write(f"""parameters {{ vector[60] z; real x; }} model {{
      z ~ std_normal();
      target += log_mix({share}, normal_lpdf(x | -16, 1), normal_lpdf(x | 0, 1));
    }}""")
    fit = aestan.fit(model, seed=1, inits=0.1)
    assert chains(fit, "x").min() > -8
    assert bool(modes.among(fit.warnings, [lines.UNSEEN_PEAK])) == is_told
