"""After a failed check: each remedy comes once, and the best run is kept whole."""

from dataclasses import replace

import numpy as np
import pytest
from shifting import shifted
from support import chains, loaded

import aestan
from aestan.autoencoder.misfit import Presamples
from aestan.common.settings import Settings
from aestan.control import ladder
from aestan.control.ladder import HOME, RUNGS, Ladder, Remedy
from aestan.diagnostics.causes import MODES
from aestan.diagnostics.check import Verdict
from aestan.diagnostics.modes import MISSED_MODE
from aestan.engines.base import DIVERGING as DIVERGENT
from aestan.engines.base import STATS, STEP_SIZE, STEPS
from aestan.layers import Warp
from aestan.layers.stack import Stack
from aestan.pipeline import checking, stages
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target
from aestan.storage.record import Run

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

    def counted(job, target, record, *rest):
        checked, run = attempt(job, target, record, *rest)
        found.extend([checked] * (not record.state.is_last))
        assert len(found) <= 1 + len(RUNGS)
        return checked, run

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
    rungs = attempts[-1].state.rungs
    assert len(attempts) - 1 <= len(rungs) == len(set(rungs))
    assert fit.complete
    assert not fit.ok
    assert "ess" in options or chains(fit, "a").shape == (4, 200)


def always(monkeypatch, count, plan_of):
    def remedy(_, run):
        return Remedy(-np.inf, lambda: plan_of(run))

    monkeypatch.setattr(ladder, "RUNGS", tuple((name, remedy) for name, _ in RUNGS[:count]))


def test_remedies_that_undo_each_other_still_come_once(monkeypatch, attempts):
    """Each gives back the first plan, with no trace of what was tried."""
    always(monkeypatch, len(RUNGS), lambda _: attempts[0].plan)
    judged_as(monkeypatch, iter(lambda: SLOW, None))
    aestan.fit(RIDGE, seed=1, draws=20)
    assert len(attempts) == 1 + len(RUNGS)


def test_separate_modes_stop_the_ladder_at_once(attempts):
    model = "parameters { real x; } model { 100 ~ normal(square(x), 1); }"
    fit = aestan.fit(model, inits=[{"x": 10}, {"x": -10}] * 2, seed=1)
    assert fit.warnings[0].startswith(MODES)
    assert len(attempts) == 1
    assert chains(fit, "x").shape == (4, 1000)


def test_a_run_that_mixes_badly_is_left_after_a_tenth_of_its_draws(attempts):
    aestan.fit("parameters { real a, b; } model { a ~ normal(b, 1e-3); }", seed=1)
    assert attempts[0].draws <= 100


def test_the_home_chains_go_on_from_their_burn_in_as_the_last_resort(monkeypatch, only_learners):
    only_learners()
    starts, warmed_up = [], Drawer.warmed_up

    def noted(drawer, z, *rest):
        starts.append(z)
        return warmed_up(drawer, z, *rest)

    monkeypatch.setattr(Drawer, "warmed_up", noted)
    monkeypatch.setattr("aestan.control.trial.SETTLED", 0)
    fit = aestan.fit("parameters { vector[3] x; } model { x ~ normal(50, 1); }", seed=1)
    assert fit.ok
    assert fit._record.plan.stan_adapts
    assert np.abs(starts[0] - 50).max() < 6
    assert len(np.unique(starts[0], axis=0)) == 4


@pytest.mark.parametrize("is_stopped", [False, True])
def test_the_best_run_is_kept_though_worse_ones_follow(monkeypatch, attempts, folder, is_stopped):
    always(monkeypatch, 2, lambda run: run.plan)
    judged_as(monkeypatch, iter([SLOW, *[STUCK] * 9]))
    draw = Drawer._draw

    def stopping(*arguments):
        if is_stopped and len(attempts) == 2:
            monkeypatch.setattr(Drawer, "_draw", draw)
            raise KeyboardInterrupt
        return draw(*arguments)

    monkeypatch.setattr(Drawer, "_draw", stopping)
    try:
        fit = aestan.fit(RIDGE, seed=1, draws=200, output=folder / "fit.nc")
    except KeyboardInterrupt:
        fit = aestan.resume(folder / "fit.nc")
    assert len(attempts) == 3
    np.testing.assert_array_equal(chains(fit, "a"), attempts[0].variables["a"])


def test_a_run_that_was_cut_short_and_is_kept_gets_all_its_draws(monkeypatch, attempts):
    monkeypatch.setattr(Ladder, "better", lambda _, earlier, later: earlier or later)
    fit = aestan.fit(EDGE, seed=1)
    first = attempts[0].variables["u"]
    assert first.shape[1] < 1000
    assert chains(fit, "u").shape == (4, 1000)
    np.testing.assert_array_equal(chains(fit, "u")[:, : first.shape[1]], first)
    assert any("of 4000 transitions diverged" in text for text in fit.warnings)


def test_a_run_that_passed_does_not_forget_a_mode_that_its_repeat_found(monkeypatch):
    model = """parameters { vector[6] x; }
    model { target += log_mix(0.5, normal_lpdf(x | 0, 1), normal_lpdf(x | 30, 1)); }"""
    warmed_up = Drawer.warmed_up

    def one_chain_elsewhere(drawer, z, *rest):
        if drawer.plan.reason == "a repeat":
            z = np.vstack([drawer.plan.stack.encode(np.full((1, 6), 30.0)), z[1:]])
        return warmed_up(drawer, z, *rest)

    always(monkeypatch, 1, lambda run: replace(run.plan, reason="a repeat"))
    assert aestan.fit(model, seed=1).ok
    monkeypatch.setattr(Drawer, "warmed_up", one_chain_elsewhere)
    assert aestan.fit(model, seed=1).warnings[0].startswith(MODES)


def run_of(verdict, steps=15, **plan):
    stats = np.zeros((4, 1000, len(STATS)))
    stats[..., STEPS], stats[..., STEP_SIZE], stats[0, : verdict.divergences, DIVERGENT] = (
        steps,
        0.2,
        1,
    )
    plan = Plan("full", "", corrected=verdict.acceptance is not None, **plan)
    return Run(plan, None, ((np.zeros((4, 1000, 6)), stats),), 0, verdict, is_finished=True)


def ladder_of(plain_seconds, used=("learning again",)):
    points = np.zeros((8, 6))
    pre = Presampled(Presamples(points, points), points, 0.1, 15, True, Stack(), plain_seconds)
    return Ladder(Target(loaded(RIDGE)[0], 6), Settings(1), pre, used, print)


def test_a_few_divergences_behind_curved_layers_bring_shorter_steps_if_that_is_cheap():
    few, curved = replace(FINE, divergences=2), Stack((Warp(np.zeros(6), np.ones(6)),))
    steps = ladder_of(1e3)
    assert 0 < steps.next_plan([run_of(few, stack=curved)])[0].longest_step < 0.1
    assert steps.next_plan([run_of(few, 1000, stack=curved)])[0] is None
    assert steps.next_plan([run_of(few)])[0] is None


def test_a_rung_that_the_budget_cannot_afford_waits_until_plain_stan_has_failed():
    assert ladder_of(1e3).next_plan([run_of(SLOW, 1000)])[0].thin == 7
    assert ladder_of(1e3).next_plan([run_of(DIVERGING, 1000)])[0].adapt_delta == 0.95
    poor = ladder_of(0.01)
    steps = 15 * 1.8 / poor.whole_seconds(run_of(DIVERGING))  # so that shorter ones take 4 s
    plan, used = poor.next_plan([run_of(DIVERGING, steps)])
    assert plan.stan_adapts
    assert used[-1] == HOME
    assert ladder_of(0.01, used).next_plan([run_of(DIVERGING, steps)])[0].adapt_delta == 0.95
    assert ladder_of(0.01, used).next_plan([run_of(DIVERGING, 10 * steps)])[0] is None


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
    earlier = run_of(first)
    assert (ladder_of(1e3).better(earlier, run_of(repeat)) is earlier) == is_kept
