"""After a failed check: each remedy comes once, and the best run is kept whole."""

from dataclasses import replace

import numpy as np
import pytest
from shifting import shifted
from support import chains

import aestan
from aestan.diagnostics.check import Verdict
from aestan.diagnostics.modes import MISSED_MODE, among
from aestan.pipeline import checking, stages
from aestan.pipeline.fallback import FALLBACKS, stands
from aestan.pipeline.methods import METHODS
from aestan.sampling.draws import Drawer

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

RIDGE = """parameters { real a; vector[5] b; } model { a ~ std_normal(); b ~ normal(a, 0.3); }"""
EDGE = """parameters { real u; } transformed parameters { real<lower=-1> s = u; }
model { u ~ std_normal(); }"""
FINE = Verdict(1.0, "", 900, "", 900)
STUCK = Verdict(1.5, "", 5, "", 5, failures=["stuck"])
SLOW = Verdict(1.04, "", 90, "", 90, failures=["slow"])
DIVERGING = replace(FINE, divergences=400, diverged_often=True, failures=["diverged"])


@pytest.fixture
def attempts(monkeypatch):
    """Those that began afresh. A fit that would not end is stopped."""
    found, attempt = [], stages.attempt

    def counted(job, target, plan, record):
        run = attempt(job, target, plan, record)
        found.extend([run] * (not record.state.is_last))
        assert len(found) <= 1 + len(FALLBACKS)
        return run

    monkeypatch.setattr(stages, "attempt", counted)
    return found


def judged_as(monkeypatch, verdicts):
    def check(*_):
        verdict = next(verdicts)
        return replace(verdict, warnings=[], failures=[*verdict.failures])

    monkeypatch.setattr(checking, "check", check)


@pytest.mark.parametrize("options", [{}, {"latent": 1, "autoencoder": "pca"}, {"ess": 200}])
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_ends_however_its_checks_come_out(monkeypatch, attempts, options, seed):
    order = np.random.default_rng(shifted(seed)).integers(3, size=1000)
    judged_as(monkeypatch, ((STUCK, SLOW, DIVERGING)[at] for at in order))
    fit = aestan.fit(RIDGE, seed=seed, draws=200, **options)
    rungs = attempts[-1].result.plan.rungs
    assert len(attempts) - 1 <= len(rungs) == len(set(rungs))
    assert fit.complete
    assert not fit.ok
    assert "ess" in options or chains(fit, "a").shape == (4, 200)


def test_remedies_that_undo_each_other_still_come_once(monkeypatch, attempts):
    """Each gives back the first plan, with no trace of what was tried."""
    rungs = tuple(
        rung._replace(applies=lambda _: True, remedy=lambda _: attempts[0].result.plan)
        for rung in FALLBACKS
    )
    monkeypatch.setitem(METHODS, "auto", replace(METHODS["auto"], fallbacks=rungs))
    aestan.fit(RIDGE, seed=1, draws=20)
    assert len(attempts) == 1 + len(FALLBACKS)


def test_the_best_run_is_kept_though_two_worse_ones_follow(monkeypatch, attempts):
    nearly = replace(DIVERGING, divergences=15)
    judged_as(monkeypatch, iter([nearly, *[DIVERGING] * len(FALLBACKS)]))
    fit = aestan.fit(RIDGE, seed=1, draws=200)
    assert len(attempts) > 2
    np.testing.assert_array_equal(chains(fit, "a"), attempts[0].result.variables["a"])


def test_a_run_that_was_cut_short_and_is_kept_gets_all_its_draws(monkeypatch, attempts):
    monkeypatch.setattr("aestan.pipeline.flow.stands", lambda *_: True)
    fit = aestan.fit(EDGE, seed=1)
    first = attempts[0].result.variables["u"]
    assert first.shape[1] < 1000
    assert chains(fit, "u").shape == (4, 1000)
    np.testing.assert_array_equal(chains(fit, "u")[:, : first.shape[1]], first)
    assert any("of 4000 transitions diverged" in text for text in fit.warnings)


def test_a_run_that_passed_does_not_forget_a_mode_that_its_repeat_found(monkeypatch):
    model = """parameters { vector[6] x; }
    model { target += log_mix(0.5, normal_lpdf(x | 0, 1), normal_lpdf(x | 30, 1)); }"""
    warmed_up = Drawer.warmed_up

    def one_chain_elsewhere(drawer, z, *rest):
        if drawer.plan.rungs:
            z = np.vstack([drawer.plan.stack.encode(np.full((1, 6), 30.0)), z[1:]])
        return warmed_up(drawer, z, *rest)

    repeat = FALLBACKS[0]._replace(applies=lambda _: True, remedy=lambda run: run.plan)
    monkeypatch.setitem(METHODS, "auto", replace(METHODS["auto"], fallbacks=(repeat,)))
    assert aestan.fit(model, seed=1).ok
    monkeypatch.setattr(Drawer, "warmed_up", one_chain_elsewhere)
    assert among(aestan.fit(model, seed=1).warnings, [MISSED_MODE])


@pytest.mark.parametrize(
    ("first", "repeat", "is_kept"),
    [
        (FINE, FINE, False),
        (FINE, SLOW, True),
        (FINE, DIVERGING, False),  # it has shown what the first missed
        (FINE, replace(FINE, failures=[MISSED_MODE]), False),
        (SLOW, FINE, False),
        (SLOW, STUCK, True),
        (DIVERGING, SLOW, False),
        (replace(SLOW, acceptance=0.3), STUCK, False),
    ],
)
def test_which_of_two_runs_stands(first, repeat, is_kept):
    run = aestan.fit(RIDGE, seed=1, draws=50, method="stan", warmup=50)._record
    assert stands(replace(run, verdict=first), replace(run, verdict=repeat)) == is_kept
