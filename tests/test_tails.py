"""The check for tails that no chain reached."""

import numpy as np
import pytest
from scipy import stats

import aestan
from aestan.diagnostics import tails
from aestan.diagnostics.convergence import convergence
from aestan.learning.basis import following
from aestan.sampling.draws import Drawer

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

COLUMNS = np.arange(3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("known", [stats.norm(), stats.gumbel_l(), stats.t(3)])
def test_right_draws_raise_no_alarm(known, seed):
    draws = known.rvs((4, 1000, 3), random_state=np.random.default_rng(seed))
    assert not tails.unreached(draws, COLUMNS, lambda x: known.logpdf(x).sum(axis=1)).size


def test_a_missing_neck_of_one_percent_is_found():
    known, shares = stats.gumbel_l(), np.random.default_rng(0).random((4, 1000, 3))
    shares[..., 1] = 0.01 + 0.99 * shares[..., 1]
    found = tails.unreached(known.ppf(shares), COLUMNS, lambda x: known.logpdf(x).sum(axis=1))
    assert found.tolist() == [1]


def test_a_fit_whose_chains_turn_back_early_names_the_scale(monkeypatch):
    program = """data { vector[40] y; } parameters { vector[40] z; real<lower=0> tau; }
    model { tau ~ std_normal(); z ~ std_normal(); y ~ normal(tau * z, 1); }"""
    data, draw = {"y": np.random.default_rng(0).normal(0, 1.1, 40)}, Drawer._draw
    assert not any("no draw reached" in text for text in fitted(program, data).warnings)

    def turned_back(drawer, walk, count):
        block = draw(drawer, walk, count)
        log_tau = drawer.plan.stack.decode(block.points)[..., -1]
        for chain, is_deep in zip(block.points, log_tau < -3, strict=True):
            chain[is_deep] = chain[~is_deep][: is_deep.sum()]
        return block

    monkeypatch.setattr(Drawer, "_draw", turned_back)
    missed = fitted(program, data)
    for result in (missed, aestan.resume(missed, draws=1010)):  # a few more draws mend nothing
        assert sum("a tail of tau that no draw reached" in text for text in result.warnings) == 1


def fitted(program, data):
    return aestan.fit(program, data, method="full", seed=1)


@pytest.mark.parametrize("drops_rounding", [True, False])
def test_a_walk_that_may_stand_still_is_followed_down_to_tiny_steps(monkeypatch, drops_rounding):
    program = """data { vector[25] y; } parameters { vector[25] level; real<lower=0> tau; }
    model { tau ~ gamma(0.2, 1); level[2:] ~ normal(level[:24], tau); y ~ normal(level, 1); }"""
    lowest = 1e-9  # far below it, the levels' rounding swamps their steps: 1% of the mass is lost
    y, steps = np.random.default_rng(0).normal(size=25), np.diff(np.eye(25), axis=0)
    (noise, axes), t = np.linalg.eigh(steps @ steps.T), np.linspace(np.log(lowest), 2, 4000)
    sd = np.sqrt(np.exp(2 * t)[:, None] + noise)
    mass = stats.norm.pdf(axes.T @ steps @ y, 0, sd).prod(axis=1) * np.exp(0.2 * t - np.exp(t))
    twentieth = np.exp(np.interp(0.05, mass.cumsum() / mass.sum(), t))
    if not drops_rounding:
        monkeypatch.setattr(following, "_ROUNDING", 0)
    tau = aestan.fit(program, {"y": y}, seed=1, draws=2000).stan_variable("tau").reshape(4, -1, 1)
    error = np.sqrt(0.05 * 0.95 / max(convergence(tau).ess_tail[0], 400))
    assert (abs((tau[tau > lowest] < twentieth).mean() - 0.05) < 4 * error) == drops_rounding
