"""Whole fits against closed forms and plain Stan. `paper` is the negative control."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma
from support import LINEAR, LOGISTIC, chains, digits, linear_problem, matches, told

import aestan
from aestan import AestanWarning, InputError
from aestan.learning import planning
from aestan.sampling.draws import Drawer

UNFOLDABLE = LINEAR.replace("X * beta", "(beta' * X')'")
TWO_MODES = """parameters { real a; vector[3] b; }
model {
  target += log_sum_exp(normal_lpdf(a | -9, 0.2), normal_lpdf(a | 9, 0.2));
  b ~ std_normal();
}"""


@pytest.mark.parametrize("model", [LINEAR, UNFOLDABLE], ids=["folded", "unfolded"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "full"},
        {"method": "full", "latent": 5, "autoencoder": "pca"},
        {"method": "latent"},
        {"method": "latent", "latent": 6},
        {"method": "latent", "latent": 99, "autoencoder": "pca"},
        {"warmup": 200, "chains": 3},
    ],
    ids=str,
)
def test_linear_regression(write, model, options):
    data, mean, sd = linear_problem()
    fit = aestan.fit(write(model), data, seed=1, **options)
    assert fit.ok
    assert fit.method == options.get("method", fit.method)
    assert fit.latent == min(options.get("latent", fit.latent), 30)
    assert ("lowered" in str(fit)) == (options.get("latent") == 99)
    assert ("Keras" in str(fit)) == (options.get("latent") == 6)
    assert matches(chains(fit, "beta"), mean, sd)


def test_directions_outside_the_row_space_are_drawn_exactly(write):
    data, mean, sd = linear_problem(rows=10, columns=50, rank=10)
    fit = aestan.fit(write(LINEAR), data, seed=1)
    assert "40 directions are drawn exactly" in told(fit)
    assert matches(chains(fit, "beta"), mean, sd)


def test_the_same_check_rejects_the_papers_method(write):
    data, mean, sd = linear_problem()
    with pytest.warns(AestanWarning, match="approximate"):
        fit = aestan.fit(write(LINEAR), data, method="paper", seed=1)
    assert (fit.approximate, fit.latent) == (True, 3)
    assert not matches(chains(fit, "beta"), mean, sd)


def test_the_correction_mends_a_skewed_residual(write):
    """Gaussian proposals alone would give these no skew."""
    model = write("parameters { vector<lower=0>[4] a; } model { a ~ gamma(9, 3); }")
    fit = aestan.fit(model, method="latent", latent=1, autoencoder="pca", draws=5000, seed=1)
    assert 0.5 < fit._record.verdict.acceptance < 0.95
    assert matches(chains(fit, "a"), 3, 1)


def test_latent_on_a_low_rank_logistic_regression_agrees_with_plain_stan():
    data = linear_problem(rows=300, columns=40, rank=3, noise=3)[0]
    data["X"] /= 300
    data["y"] = np.random.default_rng(0).logistic(size=300) < data["y"] / 8
    result = aestan.compare(LOGISTIC, data, latent=4, autoencoder="pca", seed=1)
    assert result.fit.method == "latent"
    assert result.fit._record.verdict.acceptance < 0.95
    assert result.agrees, result


def test_digits_agrees_with_plain_stan(engine):
    result = aestan.compare(LOGISTIC, digits(), engine=engine, seed=1)
    assert result.agrees, result


def test_digits_by_the_papers_method_does_not():
    with pytest.warns(AestanWarning, match="approximate"):
        result = aestan.compare(LOGISTIC, digits(), method="paper", autoencoder="pca", seed=1)
    assert not result.agrees
    assert result.to_dict()["values_beyond_threshold"] > 32


def test_too_small_a_size_fails_aloud_and_auto_gets_round_it(write, monkeypatch, unprobed):
    data, mean, sd = linear_problem(rank=12)
    options = {"latent": 2, "autoencoder": "pca", "seed": 1}
    model = write(UNFOLDABLE)
    with pytest.warns(AestanWarning) as caught:
        assert not aestan.fit(model, data, method="latent", **options).ok
    assert "Raise `latent`" in str(caught[0].message)

    fit = aestan.fit(write(LINEAR), data, **options)
    assert matches(chains(fit, "beta"), mean, sd)

    monkeypatch.setattr(planning._Planner, "_judged", lambda *_: (0.9, True))
    monkeypatch.setattr(planning.Screen, "unreached", lambda *_: 0.0)
    fit = aestan.fit(LOGISTIC, digits(), **options)
    assert fit.ok
    assert "The latent run failed its check. (full)" in told(fit)


def test_full_at_too_small_a_size_is_run_again_at_a_larger_one(write, unprobed):
    data, mean, sd = linear_problem()
    options = {"method": "full", "latent": 2, "autoencoder": "pca", "max_depth": 7, "seed": 1}
    fit = aestan.fit(write(UNFOLDABLE), data, **options)
    assert "mixed poorly, so aestan learned from its draws" in told(fit)
    assert fit.latent > 2
    assert matches(chains(fit, "beta"), mean, sd)


def test_seeds(write):
    model, data = write(LINEAR), linear_problem()[0]
    first, again, other = (
        chains(aestan.fit(model, data, latent=5, seed=s), "beta") for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.intersect1d(first, other).size
    assert not np.intersect1d(first[0], first[1:]).size


def test_random_numbers(write):
    model = write("""
    transformed data { real centre = normal_rng(0, 1000); }
    parameters { vector<lower=0>[3] x; }
    model { x ~ gamma(9, 3 / abs(centre)); }
    generated quantities { real unit = x[1] / abs(centre); real noise = normal_rng(0, 1); }""")
    fit = aestan.fit(model, method="latent", latent=1, autoencoder="pca", seed=1)
    assert matches(chains(fit, "unit"), 3, 1)
    assert len(np.unique(chains(fit, "unit"))) < len(np.unique(chains(fit, "noise"))) == 4000


def test_no_parameters_and_one(write, engine):
    fit = aestan.fit(
        write("generated quantities { real x = normal_rng(2, 3); }"), engine=engine, seed=1
    )
    assert matches(chains(fit, "x"), 2, 3)
    model = write("parameters { vector[0] none; real x; } model { x ~ normal(2, 3); }")
    assert matches(chains(aestan.fit(model, engine=engine, seed=1), "x"), 2, 3)


def test_wild_scales_and_a_distant_mode(write):
    model = write(
        "parameters { vector[3] x; } model { x ~ normal([1e5, 0, -3]', [1e3, 1e-6, 1]'); }"
    )
    assert matches(chains(aestan.fit(model, seed=1), "x"), [1e5, 0, -3], [1e3, 1e-6, 1])


def test_heavy_tails_are_not_given_a_gaussian_residual(write):
    model = write("""parameters { vector[10] x; } model { x ~ student_t(2, 0, 1); }
    generated quantities { int far = abs(x[1]) > 2.9199856; }""")
    with pytest.warns(AestanWarning, match="Report quantiles"):
        fit = aestan.fit(model, latent=1, autoencoder="pca", seed=1)
    assert fit.method == "full"
    assert matches(chains(fit, "far"), 0.1, 0.3)


def test_divergences_bring_a_second_run_with_shorter_steps(write, monkeypatch, unprobed):
    """A wall that long steps run into. exp(2x) has a Gamma(½, 1) distribution."""
    warmed_up = Drawer.warmed_up

    def too_long_at_first(drawer, *arguments):
        walk = warmed_up(drawer, *arguments)
        return walk if drawer.plan.adapt_delta else replace(walk, step_size=4 * walk.step_size)

    monkeypatch.setattr(Drawer, "warmed_up", too_long_at_first)
    model = write("parameters { vector[3] x; } model { target += sum(x - exp(2 * x)); }")
    fit = aestan.fit(model, seed=1)
    assert "so the steps are shorter" in told(fit)
    assert fit.ok
    assert matches(chains(fit, "x"), digamma(0.5) / 2, np.pi / np.sqrt(8))


def test_two_modes_fail_the_check(write):
    with pytest.warns(AestanWarning) as caught:
        fit = aestan.fit(write(TWO_MODES), inits=[{"a": a} for a in (-2, -1, 1, 2)], seed=1)
    assert not fit.ok
    assert any("chains disagree" in str(warning.message) for warning in caught)


def test_inits_reach_a_support_that_random_ones_miss(write):
    model = write('parameters { real a; } model { if (a < 50) reject("low"); a ~ normal(99, 1); }')
    with pytest.raises(InputError, match=r"(?s)low.*`inits`"):
        aestan.fit(model)
    assert matches(chains(aestan.fit(model, inits=write("a <- 90", "init.R"), seed=1), "a"), 99, 1)


def test_stans_controls_act_and_its_warnings_come(write):
    model = write("parameters { vector[20] a; } model { a ~ std_normal(); }")
    usual, careful = (aestan.fit(model, adapt_delta=d, seed=1)._record.stats for d in (0.8, 0.99))
    usual, careful = (own["acceptance_rate"][own["tree_depth"] > 0] for own in (usual, careful))
    assert usual.mean() < 0.95 < careful.mean()
    with pytest.warns(AestanWarning) as caught:
        shallow = aestan.fit(model, max_depth=2, seed=1)
    assert shallow._record.stats["tree_depth"].max() == 2
    assert any("`max_depth`" in str(warning.message) for warning in caught)


def test_rejecting_generated_quantities_are_reported(write):
    model = write("""parameters { real a; } model { a ~ std_normal(); }
    generated quantities { real b = a; if (a > 1) reject("no"); }""")
    with pytest.warns(AestanWarning, match="b are NaN"):
        assert matches(chains(aestan.fit(model, seed=1), "a"), 0, 1)
