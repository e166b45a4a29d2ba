"""Nothing that a run has seen is thrown away: dropped chains, thinned transitions, a stop."""

import numpy as np
import pytest
from support import chains, loaded, matches

import aestan
from aestan.common.settings import Settings
from aestan.diagnostics import modes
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


def test_chains_that_rest_in_a_lower_mode_are_told_of():
    inits = [{"x": x} for x in (-8, 0, 0, -8)]
    fit = aestan.fit(PEAKS, {"height": [-400, 0, 400]}, inits=inits, seed=1)
    assert modes.LOWER_MODE in fit.warnings or matches(chains(fit, "x"), 8, 0.1)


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
    assert Evidence(target, Stack(), draws, Settings(1)).other_mode(stays) == told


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
    assert Evidence(target, Stack(), draws, Settings(1)).other_mode(stays) == told


def test_the_end_of_a_curved_tail_is_no_mode_since_a_chain_comes_back():
    model = "parameters { real x; real y; } model { x ~ std_normal(); y ~ normal(x^2 / 2, 0.3); }"
    x, noise = np.random.default_rng(0).normal(size=(2, 4, 100))
    draws, target = np.stack([x, x**2 / 2 + 0.3 * noise], axis=2), Target(loaded(model)[0], 2)
    stays = np.array([[[6.0, 18.0]] * 2])
    assert len(modes.cut_off(stays, draws, target.density)[0])
    assert Evidence(target, Stack(), draws, Settings(1)).other_mode(stays) is None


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
    monkeypatch.setattr("aestan.pipeline.stages.are_too_many", lambda *_: False)  # no early end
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
