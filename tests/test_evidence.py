"""Nothing that a run has seen is thrown away: dropped chains, thinned transitions, a stop."""

import numpy as np
import pytest
from shifting import shifted
from support import chains, loaded, matches

import aestan
from aestan.common.settings import Settings
from aestan.diagnostics import modes
from aestan.diagnostics.typical import Typical, most_varied
from aestan.engines.base import DIVERGING, STATS, TREE_DEPTH, Chains
from aestan.layers.stack import Stack
from aestan.pipeline.evidence import Evidence
from aestan.sampling.draws import Drawer
from aestan.sampling.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

PEAKS = """data { vector[3] height; } parameters { real x; vector[2] rest; }
model {
  rest ~ std_normal();
  target += log_sum_exp(height - 50 * square(x - [-8, 0, 8]'));
}"""
EDGE = """parameters { real u; } transformed parameters { real<lower=%s> s = u; }
model { u ~ std_normal(); } generated quantities { real noise = normal_rng(0, 1); }"""


def told_of(stays, target, draws):
    with np.errstate(all="ignore"):
        found = Evidence(target, Stack(), draws, Settings(1)).other_mode(stays)
    return found and found.text


def test_chains_that_rest_in_a_lower_mode_are_told_of():
    inits = [{"x": x} for x in (-8, 0, 0, -8)]
    fit = aestan.fit(PEAKS, {"height": [-400, 0, 400]}, inits=inits, seed=1)
    assert modes.among(fit.warnings, [modes.LOWER_MODE]) or matches(chains(fit, "x"), 8, 0.1)


@pytest.mark.parametrize(
    ("height", "stay", "told"),
    [
        ([-400, 0, -1e5], -8, modes.LOWER_MODE),
        ([0, 0, -1e5], -8, modes.MISSED_MODE),
        ([0, 0, -1e5], -7, modes.MISSED_MODE),  # low, but on its way up the other peak
        ([-1e5, 0, -1e5], -8, None),
    ],
)
def test_a_stay_is_followed_to_where_it_leads(height, stay, told):
    draws = np.random.default_rng(0).normal(size=(4, 500, 3)) * [0.1, 1, 1]
    target = Target(loaded(PEAKS, {"height": height})[0], 3)
    stays = np.array([[[stay, 0.0, 0.0]] * 2])
    assert told_of(stays, target, draws) == told


@pytest.mark.parametrize(("width", "told"), [(1e-5, modes.LOWER_MODE), (1, modes.MISSED_MODE)])
def test_a_mode_as_high_as_the_draws_fails_them_only_if_it_is_wide_enough(width, told):
    model = """data { real width; } parameters { real x; vector[3] rest; }
    model {
      target += log_sum_exp(
        -50 * square(x) - dot_self(rest) / 2, -50 * square(x + 80) - dot_self(rest / width) / 2);
    }"""
    draws = np.random.default_rng(0).normal(size=(4, 500, 4)) * [0.1, 1, 1, 1]
    target = Target(loaded(model, {"width": width})[0], 4)
    stays = np.array([[[-79.0, 0, 0, 0]] * 2])
    assert told_of(stays, target, draws) == told


def test_the_end_of_a_curved_tail_is_no_mode_since_a_chain_comes_back():
    model = "parameters { real x; real y; } model { x ~ std_normal(); y ~ normal(x^2 / 2, 0.3); }"
    x, noise = np.random.default_rng(0).normal(size=(2, 4, 100))
    draws, target = np.stack([x, x**2 / 2 + 0.3 * noise], axis=2), Target(loaded(model)[0], 2)
    stays = np.array([[[6.0, 18.0]] * 2])
    assert Typical(draws, draws, target.probe).breaches(*stays.swapaxes(0, 1)).any()
    assert told_of(stays, target, draws) is None


TWO = """data { real share; real gap; real width; } parameters { vector[5] b; vector[150] many; }
model {
  many ~ std_normal();
  target += log_mix(share, normal_lpdf(b | gap, width), normal_lpdf(b | 0, 1));
}"""


@pytest.mark.parametrize(
    ("share", "gap", "width", "told"),
    [
        (0.5, 80, 8, modes.MISSED_MODE),  # far lower than the draws
        (0.5, 0, 300, modes.MISSED_MODE),  # with no valley between
        (0.5, 0, 0.003, modes.MISSED_MODE),
        (0.1, 20, 1, modes.MISSED_MODE),
        (1e-5, 20, 0.01, modes.LOWER_MODE),  # far higher
        (1e-5, 80, 8, modes.LOWER_MODE),
        (1e-300, 10, 1, None),  # with no peak
    ],
)
def test_a_mode_is_judged_by_its_mass_whatever_its_height(share, gap, width, told):
    rng = np.random.default_rng(shifted(0))
    draws, stays = rng.normal(size=(4, 500, 155)), modes.stays(rng.normal(size=(1, 10, 155)))
    stays[..., :5] = gap + width * stays[..., :5]
    target = Target(loaded(TWO, {"share": share, "gap": gap, "width": width})[0], 155)
    assert told_of(stays, target, draws) == told


@pytest.mark.parametrize(("width", "told"), [(1e-5, None), (1, modes.MISSED_MODE)])
def test_once_its_allowance_is_spent_only_an_empty_place_is_left(width, told, monkeypatch):
    monkeypatch.setattr("aestan.pipeline.evidence.for_a_check", lambda: -1)
    test_a_mode_as_high_as_the_draws_fails_them_only_if_it_is_wide_enough(width, told)


def test_a_brief_visit_does_not_excuse_a_missed_mode():
    draws, stays = np.random.default_rng(0).normal(size=(4, 1000, 155)), np.zeros((1, 2, 155))
    draws[1, :30, :5] += 6
    stays[..., :5] = 6
    target = Target(loaded(TWO, {"share": 0.5, "gap": 6, "width": 1})[0], 155)
    assert told_of(stays, target, draws) == modes.MISSED_MODE


def test_many_stays_in_one_tail_do_not_crowd_out_another():
    breaches = np.array([[1, 1, 0]] * 9 + [[0, 0, 0], [0, 0, 1]], bool)
    assert most_varied(breaches, 3) == [0, 10, 1]
    assert len(most_varied(breaches, 20)) == 10


GROUPS = """data { int J; vector[J] y; }
parameters { real mu; real<lower=0> tau; vector[J] effect; %s }
model {
  mu ~ normal(0, 3); tau ~ normal(0, 3); effect ~ normal(mu, tau); y ~ normal(effect, 1); %s
}"""
OBSERVED = {"J": 150, "y": np.random.default_rng(1).normal(0, 1.6, 150)}


@pytest.mark.parametrize("tau", [1e-12, 1e-4])
def test_a_chain_in_a_funnels_neck_is_in_no_mode(tau):
    neck = {"tau": tau, "mu": 0, "effect": np.random.default_rng(0).normal(0, tau, 150)}
    draws = aestan.fit(GROUPS % ("", ""), OBSERVED, seed=1)._record.variables
    draws = np.dstack([draws["mu"], np.log(draws["tau"]), draws["effect"]])
    stays = np.array([[[0, np.log(tau), *neck["effect"]]] * 2])
    assert told_of(stays, Target(loaded(GROUPS % ("", ""), OBSERVED)[0], 152), draws) is None


def test_chains_that_the_general_layer_replaces_are_not_forgotten():
    model = GROUPS % ("real side;", "side ~ normal(0, 3); 4 ~ normal(square(side), 0.3);")
    for seed in range(3):
        both = aestan.fit(model, OBSERVED, inits=[{"side": 2}, {"side": -2}] * 2, seed=seed)
        assert not both.ok
        assert "side" in both.warnings[0]
    assert aestan.fit(model, OBSERVED, inits={"side": 2}, seed=1).ok


def test_a_fit_too_short_to_pass_keeps_its_earlier_chains_for_resume(folder):
    model = GROUPS % ("real side;", "side ~ normal(0, 3); 4 ~ normal(square(side), 0.3);")
    inits, output = [{"side": 2}, {"side": -2}] * 2, folder / "fit.nc"
    assert not aestan.fit(model, OBSERVED, inits=inits, draws=20, output=output, seed=1).ok
    assert not aestan.resume(output, draws=500, data=OBSERVED).ok


def test_like_does_not_hide_a_mirrored_mode():
    model = """data { real side; } parameters { vector[30] x; }
    model { x ~ normal(side, 1); 3 ~ normal(square(mean(x)), 0.05); }"""
    first = aestan.fit(model, {"side": 1.5}, inits={"x": np.full(30, 1.7)}, seed=1)
    inits = [{"x": np.full(30, side)} for side in (-0.5, 0.5, -0.5, 0.5)]
    assert not aestan.fit(model, {"side": 0}, like=first, inits=inits, seed=1).ok


def test_a_slab_that_several_values_share_is_not_left_to_gaussian_noise():
    model = """parameters { real a; real b; vector[40] many; vector[5] bias; }
    model {
      a ~ std_normal(); b ~ normal(a, 0.1); many ~ std_normal();
      target += log_mix(0.1, normal_lpdf(bias | 0, 4), normal_lpdf(bias | 0, 1));
    }"""
    fit = aestan.fit(model, method="latent", latent=1, autoencoder="pca", seed=1)
    assert not fit.ok or matches(chains(fit, "bias"), 0, np.sqrt(2.5))


def test_thinning_keeps_every_divergence_and_the_deepest_tree():
    stats = np.zeros((1, 6, len(STATS)))
    stats[0, :, DIVERGING], stats[0, :, TREE_DEPTH] = [1, 1, 0, 0, 0, 0], [2, 2, 2, 10, 3, 2]
    kept = Chains(np.zeros((1, 6, 1)), stats, np.ones(1), np.ones((1, 1))).thinned(3).stats
    assert kept[0, :, [DIVERGING, TREE_DEPTH]].tolist() == [[2, 0], [2, 10]]


def test_a_thinned_fit_counts_all_its_transitions(monkeypatch):
    counted, thinned = [], Chains.thinned

    def counting(run, every):
        counted.append(run.stats[..., DIVERGING].sum())
        return thinned(run, every)

    monkeypatch.setattr(Chains, "thinned", counting)
    fit = aestan.fit(EDGE % -2, method="latent", latent=1, autoencoder="pca", thin=10, seed=1)
    assert sum(counted) > 20
    assert any(f"{sum(counted):.0f} of 4000 transitions" in text for text in fit.warnings)


@pytest.mark.parametrize(("edge", "method"), [(-1, "auto"), (-9, "auto"), (-9, "latent")])
def test_a_stopped_run_resumes_to_the_unbroken_one(folder, monkeypatch, edge, method):
    """At the near edge every attempt diverges, so the fall-backs must still follow."""
    options, draw, blocks = {"method": method, "seed": 1}, Drawer._draw, []
    monkeypatch.setattr(
        "aestan.control.ladder.Ladder.is_hopeless", lambda *_: False
    )  # no early end
    whole = aestan.fit(EDGE % edge, **options)

    def stopping(*arguments):
        blocks.append(1)
        if len(blocks) == 2:
            raise KeyboardInterrupt
        return draw(*arguments)

    monkeypatch.setattr(Drawer, "_draw", stopping)
    stopped = aestan.fit(EDGE % edge, output=folder / "fit.nc", **options)
    assert not stopped.complete
    assert chains(aestan.load(folder / "fit.nc"), "u").size
    resumed = aestan.resume(folder / "fit.nc")
    assert resumed._record.plan.reason == whole._record.plan.reason
    for name in ("u", "noise"):
        np.testing.assert_array_equal(chains(resumed, name), chains(whole, name))
