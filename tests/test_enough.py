"""`--ess`: the rule on its own, and whole runs that stop by it."""

import warnings

import numpy as np
import pytest
from shifting import shifted
from support import chains, matches, told

import aestan
from aestan.common.settings import Settings, usual_cap
from aestan.diagnostics import modes
from aestan.diagnostics.chance import chance_rhat
from aestan.diagnostics.check import check
from aestan.diagnostics.convergence import convergence
from aestan.diagnostics.enough import USUAL_RUN, Look, StoppingRule, look_at
from aestan.pipeline import stages
from aestan.sampling.draws import Drawer
from aestan.storage.checkpoints import Checkpoints

SHARES = """
parameters { vector[20] x; simplex[3] p; }
model { x ~ normal(1, 2); p ~ dirichlet([2, 2, 2]); }
"""
# With trees this shallow, Stan's own adaptation leaves a slow walk along the ridge.
RIDGE = "parameters { real a; real b; } model { a ~ std_normal(); b ~ normal(a, %s); }"
SLOW = {"method": "stan", "max_depth": 2, "warmup": 150}


def fit(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return aestan.fit(model, **{"seed": 1, "autoencoder": "pca", "quiet": True} | options)


def resume(earlier, **options):
    with warnings.catch_warnings(action="ignore"):
        return aestan.resume(earlier, quiet=True, **options)


def lowest_ess(result):
    import arviz as az

    posterior = az.convert_to_dataset(result._record.parameters)
    found = [az.ess(posterior, method=method) for method in ("bulk", "tail")]
    return min(float(one[name].min()) for one in found for name in one.data_vars)


def rule(ess=400, chains=4, values=10, cap=None):
    settings = Settings(1, chains=chains, draws=cap or usual_cap(ess, chains), ess=ess)
    return StoppingRule(settings, 1, values)


@pytest.fixture(scope="module")
def stopped():
    return fit(SHARES, ess=400)


def test_it_stops_with_the_ess_asked_for_and_the_right_posterior(stopped):
    assert stopped.ok
    assert stopped.complete
    assert lowest_ess(stopped) >= 399
    assert 200 <= chains(stopped, "x").shape[1] < 1000
    assert matches(chains(stopped, "x"), 1, 2)
    assert not matches(chains(stopped, "x"), 1, 2.4)
    assert not [text for text in stopped.warnings if "ESS" in text]


def test_more_ess_takes_more_draws_on_either_engine(engine):
    result = fit(RIDGE % 1, ess=2500, engine=engine)
    assert lowest_ess(result) >= 2499
    assert matches(chains(result, "b"), 0, np.sqrt(2))


def test_a_slow_chain_goes_beyond_the_usual_draws_and_a_cap_is_told():
    whole = fit(RIDGE % 0.4, ess=1000, draws=100_000, **SLOW)
    assert chains(whole, "a").shape[1] > 1000
    assert lowest_ess(whole) >= 999
    capped = fit(RIDGE % 0.4, ess=1000, draws=600, thin=2, **SLOW)
    assert chains(capped, "a").shape[1] == 300
    [warning] = [text for text in capped.warnings if "cap of 600 draws" in text]
    assert "resume(fit, ess=1000, draws=" in warning
    longer = resume(capped, ess=1000, draws=100_000)
    assert lowest_ess(longer) >= 999
    assert not [text for text in longer.warnings if "cap of" in text]
    np.testing.assert_array_equal(chains(longer, "a")[:, :300], chains(capped, "a"))


def test_chains_that_will_never_meet_do_not_run_to_the_cap():
    apart = "parameters { real x; } model { target += -square(abs(x) - 20) / 2; }"
    result = fit(apart, ess=400, method="stan", inits=[{"x": at} for at in (-20, 20, -20, 20)])
    assert not result.ok
    assert chains(result, "x").shape[1] < usual_cap(400, 4)
    assert any("gave up" in text for text in result.warnings)


@pytest.mark.parametrize(("shortest_clear", "passes"), [(1000, True), (10**6, False)])
def test_only_a_usual_run_may_fail_for_its_modes(shortest_clear, passes, monkeypatch):
    monkeypatch.setattr(modes, "chains_disagree", lambda draws: draws.shape[1] < shortest_clear)
    result = fit(SHARES, ess=400, method="stan")
    assert chains(result, "x").shape[1] >= 1000
    assert result.ok == passes


def test_resume_takes_an_ess_or_an_exact_total(stopped):
    drawn = chains(stopped, "x").shape[1]
    assert "was complete" in told(resume(stopped))
    same = resume(stopped, ess=300)
    assert "already had an ESS of 300" in told(same)
    assert chains(same, "x").shape[1] == same._record.settings.draws == drawn
    assert chains(resume(stopped, draws=drawn + 7), "x").shape[1] == drawn + 7
    longer = resume(stopped, ess=1500)
    assert lowest_ess(longer) >= 1499
    np.testing.assert_array_equal(chains(longer, "x")[:, :drawn], chains(stopped, "x"))


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_an_interrupted_run_ends_with_the_draws_of_an_unbroken_one(blocks, folder, monkeypatch):
    options = {"ess": 400, **SLOW}
    whole, keep = fit(RIDGE % 0.4, **options), Checkpoints.keep

    def interrupting(self, record, *salvage):
        keep(self, record, *salvage)
        if len(record.state.pending) == blocks:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "keep", interrupting)
        assert not fit(RIDGE % 0.4, output=folder / "fit.nc", **options).complete
    np.testing.assert_array_equal(chains(resume(folder / "fit.nc"), "a"), chains(whole, "a"))


def test_a_poor_run_gives_way_to_a_safer_plan_or_else_goes_on(monkeypatch):
    warmed_up, attempt, attempts = Drawer.warmed_up, stages.attempt, []

    def with_tiny_steps_at_first(self, *arguments):
        walk = warmed_up(self, *arguments)
        if not attempts:
            walk.step_size = np.full(4, 0.04)
        return walk

    def counted(*arguments):
        attempts.append(attempt(*arguments))
        return attempts[-1]

    monkeypatch.setattr(Drawer, "warmed_up", with_tiny_steps_at_first)
    monkeypatch.setattr(stages, "attempt", counted)
    options = {"ess": 300, "max_depth": 2, "draws": 100_000}
    assert fit(RIDGE % 2, **options).ok
    assert len(attempts) > 1
    assert attempts[0][0].draws <= 1000

    attempts.clear()
    monkeypatch.setattr("aestan.control.ladder.RUNGS", ())
    result, paused = fit(RIDGE % 2, **options), attempts[0][0]
    assert lowest_ess(result) >= 299
    assert not result._record.state.pending
    np.testing.assert_array_equal(chains(result, "a")[:, : paused.draws], paused.variables["a"])


def test_the_checks_of_a_whole_run_are_made_on_a_short_one():
    peaks = """parameters { real x; }
    model { target += log_mix(0.5, normal_lpdf(x | 0, 1), normal_lpdf(x | 14, 1)); }"""
    result = fit(peaks, ess=400, method="stan", warmup=0, inits=[{"x": 0}] * 4)
    assert any("second peak" in text for text in result.warnings)


def test_independent_draws_need_only_the_ess():
    result = fit("generated quantities { real y = normal_rng(0, 1); }", ess=402)
    assert chains(result, "y").shape == (4, 101)
    assert chains(resume(result, ess=800), "y").shape == (4, 200)


@pytest.mark.parametrize("ess", [0, -1, 2.5, "many", True])
def test_a_bad_ess_is_refused(ess, stopped):
    with pytest.raises(aestan.InputError, match="`ess` is"):
        fit(SHARES, ess=ess)
    with pytest.raises(aestan.InputError, match="`ess` is"):
        resume(stopped, ess=ess)


def test_each_divergence_asks_for_more_evidence_up_to_a_usual_run():
    needed = [4 * rule().needed(Look(200, 5000, 5000, 1.0, count)) for count in range(12)]
    assert needed[0] == 800
    assert needed == sorted(needed)
    assert needed[1] > needed[0]
    assert needed[-1] == USUAL_RUN
    assert not rule().is_poor(Look(200, 500, 500, 1.0, 10))
    assert rule().is_poor(Look(200, 500, 500, 1.0, 11))


def test_chains_that_differ_go_on_and_many_chains_stay_long_enough_to_check():
    assert rule().next_goal(Look(200, 500, 500, 1.012, 0)) is None
    assert rule().next_goal(Look(200, 500, 500, 1.04, 0)) > 200
    assert rule(chains=32).first_goal() == 100
    assert rule(cap=30).first_goal() == 30


def test_chance_explains_the_worst_rhat_of_independent_draws_but_not_a_shifted_chain():
    draws = np.random.default_rng(shifted(0)).normal(size=(4, 100, 40, 50))
    limit = chance_rhat(400, 4, 50)

    def worst(values):
        return convergence(values.reshape(4, 100, -1)).rhat.reshape(40, 50).max(axis=1)

    assert (worst(draws) > 1.01).mean() > 0.5
    assert (worst(draws) > limit).mean() < 0.3
    draws[0, ..., 0] += 0.8
    assert (worst(draws) > limit).mean() > 0.9


def test_only_a_run_that_asked_for_its_ess_is_spared_a_chance_rhat():
    draws = np.random.default_rng(0).normal(size=(4, 150, 300))
    stats = {"lp": draws[..., 0], "diverging": np.zeros((4, 150)), "tree_depth": np.ones((4, 150))}

    def warns(values, ess):
        verdict = check({"x": values}, {}, stats, Settings(1, ess=ess))
        return any("R-hat" in text for text in verdict.warnings + verdict.failures)

    assert not warns(draws, 200)
    assert warns(draws, None)
    assert warns(draws, 2000)
    draws[0, :, 7] += 0.8
    assert warns(draws, 200)


def test_plain_stan_gets_its_usual_run_in_a_comparison():
    with warnings.catch_warnings(action="ignore"):
        found = aestan.compare(RIDGE % 1, ess=400, seed=1, autoencoder="pca", quiet=True)
    assert found.agrees
    assert "for an ESS of 400" in str(found.fit)
    assert found._plain.variables["a"].shape[1] == 1000
    assert chains(found.fit, "a").shape[1] < 1000


def test_stopping_leaves_means_and_their_errors_right():
    """On autoregressions. A rule that stops on a low mean is the negative control."""
    runs, length, carry = 200, 2500, 0.6
    noise = np.random.default_rng(shifted(1)).normal(size=(length, runs, 4, 1))
    for step in range(1, length):
        noise[step] = carry * noise[step - 1] + np.sqrt(1 - carry**2) * noise[step]
    own, scores, peeking, looks = rule(values=1), [], [], []
    for run in noise.transpose(1, 2, 0, 3):
        goals = [own.first_goal()]
        while further := own.next_goal(look := look_at(run[:, : goals[-1]], 0)):
            goals.append(further)
        looks.append(len(goals))
        scores.append(run[:, : look.draws].mean() * np.sqrt(look.ess_bulk))
        peeking.append(min(run[:, :n].mean() for n in (200, 400, 800)) * np.sqrt(look.ess_bulk))
    limit = 3.5 / np.sqrt(runs)
    assert abs(np.mean(scores)) < limit < abs(np.mean(peeking))
    assert abs(np.std(scores) - 1) < limit
    assert np.mean(looks) < 3.5
