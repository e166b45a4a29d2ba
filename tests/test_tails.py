"""The check for tails that no chain reached."""

import numpy as np
import pytest
from scipy import stats

import aestan
from aestan.diagnostics import tails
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
