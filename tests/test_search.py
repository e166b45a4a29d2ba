"""The search for coordinates: its rule and budget, Keras's layers, and the later fall-backs."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from support import chains, loaded, matches, told

import aestan
from aestan.autoencoder.misfit import Presamples, diagonal
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.layers import Neural, Scale, Subspace, Warp
from aestan.layers.stack import Stack
from aestan.learning import limits, presample, trained
from aestan.learning.plain import plain_steps
from aestan.learning.probing import Exhausted
from aestan.learning.rounds import safe_step
from aestan.learning.search import Proposal, Search
from aestan.pipeline.fallback import FALLBACKS, Outcome, next_plan
from aestan.sampling import cost
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

RIDGE = """parameters { real t; vector[12] x; }
model { t ~ std_normal(); x ~ normal(4 * sin(1.5 * t), 0.3 * exp(0.4 * t)); }"""
NORMAL = "parameters { vector[12] x; } model { x ~ normal(3, 2); }"


def ridge(seed, count=1500):
    """Exact draws of RIDGE, with their gradients."""
    rng = np.random.default_rng(seed)
    t, z = rng.normal(size=(count, 1)), rng.normal(size=(count, 12))
    sd = 0.3 * np.exp(0.4 * t)
    by_t = (6 * np.cos(1.5 * t) * z / sd + 0.4 * (z**2 - 1)).sum(axis=1, keepdims=True) - t
    return Presamples(np.hstack([t, 4 * np.sin(1.5 * t) + sd * z]), np.hstack([by_t, -z / sd]))


def searched(program, **settings):
    problem, starts = loaded(program)
    target = Target(problem, starts.shape[1])
    return presample.presample(target, starts, Settings(1, **settings), lambda _: None)


def test_a_new_learner_is_one_function_and_the_rule_drops_its_poor_layers(monkeypatch, caplog):
    def warping(search):
        yield Proposal(Stack((Warp(np.full(12, 2.0), np.full(12, 3.0)),)), 200, is_white=True)

    monkeypatch.setattr(presample, "LEARNERS", (presample.axes, warping))
    with caplog.at_level(logging.INFO, "aestan"):
        assert not searched(NORMAL).probed
    assert caplog.messages[0].startswith("Kept axes")
    assert caplog.messages[-1].startswith("Dropped warping [scale warp]")


def test_a_learner_that_cannot_compute_its_layers_loses_only_its_turn(monkeypatch):
    def singular(search):
        yield Proposal(Stack((Scale(np.zeros(12), np.linalg.inv(np.zeros((12, 12)))[0]),)), 200)

    monkeypatch.setattr(presample, "LEARNERS", (singular, *presample.LEARNERS))
    assert searched(NORMAL).settled


@pytest.mark.parametrize("gives_up", [True, False])
def test_a_learner_that_failed_far_from_the_centre_has_one_more_turn(monkeypatch, gives_up):
    turns = []

    def poor(search):
        turns.append(bool(search.best.window))
        if gives_up:
            raise Exhausted
        stiff = Scale(np.zeros(12), np.logspace(-9, 0, 12))
        yield Proposal(Stack((stiff,)), 80, is_white=True)

    monkeypatch.setattr(presample, "LEARNERS", (poor, presample.axes, poor, poor))
    searched(NORMAL)
    assert turns == [True, False]


def test_a_learner_that_had_nothing_to_say_is_asked_again_only_when_there_is_news(monkeypatch):
    turns = []

    def silent(search):
        turns.append(bool(search.best.window))
        yield from ()

    monkeypatch.setattr(presample, "LEARNERS", (silent, silent, presample.axes, silent, silent))
    searched(NORMAL)
    assert turns == [True, False]


def test_a_learner_gets_no_more_rounds_once_the_posterior_is_normal(monkeypatch):
    rounds = []

    def endless(search):
        for number in range(6):
            rounds.append(number)
            yield Proposal(Stack(), 400)

    monkeypatch.setattr(presample, "LEARNERS", (presample.arrival, endless))
    searched(NORMAL)
    assert len(rounds) < 3


def test_a_run_that_stops_at_an_ess_spends_no_more_on_learning_than_it_could_save(monkeypatch):
    def asking(search):
        search.best = replace(search.best, steps=2000.0, slowness=10.0)
        whole_run = 400 * search.best.price
        answers.append([search.repays(share * whole_run) for share in (0.5, 1.5)])
        yield from ()

    answers = []
    monkeypatch.setattr(Search, "affords", lambda *_: True)
    monkeypatch.setattr(presample, "LEARNERS", (presample.axes, asking))
    searched(NORMAL, ess=400, draws=10_000)
    searched(NORMAL)
    assert answers == [[True, False], [True, True]]


def test_plain_coordinates_take_over_from_layers_that_are_worse(monkeypatch):
    def winding(search):
        shift = np.outer(np.arange(12) > 0, [30.0, -30.0])
        layer = Neural(np.zeros(1, int), np.ones((2, 1)), np.array([-2.0, -4.0]), shift, 0 * shift)
        yield Proposal(Stack((layer,)), 400)

    monkeypatch.setattr(presample, "LEARNERS", (presample.arrival, winding))
    assert searched(NORMAL).probed
    monkeypatch.setattr(presample, "LEARNERS", (presample.arrival, winding, presample.plain))
    assert not searched(NORMAL).probed


@pytest.mark.parametrize("correlation", [0, 0.99])
def test_plain_stans_steps_are_predicted_to_a_factor_of_three(correlation):
    covariance = correlation ** np.abs(np.subtract.outer(range(40), range(40)))
    points = np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance, 400)
    predicted = plain_steps(Presamples(points, -points @ np.linalg.inv(covariance)), Stack())
    program = """data { matrix[40, 40] L; } parameters { vector[40] x; }
    model { x ~ multi_normal_cholesky(zeros_vector(40), L); }"""
    fit = aestan.fit(program, {"L": np.linalg.cholesky(covariance)}, method="stan", seed=1)
    assert 1 / 3 < predicted * fit._record.verdict.ess_bulk / fit._record.stats["n_steps"].sum() < 3


def test_data_that_only_the_outputs_use_add_nothing_to_the_price_of_a_gradient():
    program = """data { vector[10] y; vector[9000] far; } parameters { real m; }
    model { y ~ normal(m, 1); %s } generated quantities { real s = sum(far) * m; }"""
    data = {"y": np.zeros(10), "far": np.ones(9000)}
    unused, used = (
        cost.gradient_seconds(Target(loaded(program % term, data)[0], 1))
        for term in ("", "far ~ normal(m, 1);")
    )
    assert used > 20 * unused


def test_a_solver_makes_a_gradient_dear_only_where_the_density_calls_it():
    program = """functions {
      vector decay(real t, vector y, real k) { return -k * y; }
      real level(real k) { return ode_rk45(decay, [1]', 0, {1.0}, k)[1, 1]; }
      real noisy_lpdf(real y, real k) { return normal_lpdf(y | level(k), 1); }
    }
    parameters { real<lower=0> ode_k; } model { ode_k ~ gamma(2, 2); %s }
    generated quantities { real last = level(ode_k); }"""
    unused, *used = (
        cost.gradient_seconds(Target(loaded(program % term)[0], 1))
        for term in ("", "0.4 ~ noisy(ode_k);", "target += noisy_lupdf(0.4 | ode_k);")
    )
    assert min(used) > 50 * unused


def test_plain_stans_steps_are_the_same_behind_a_reduction_that_drops_nothing():
    rng = np.random.default_rng(0)
    basis, spread = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.logspace(-1, 1, 6)
    reduction = Stack((Subspace(2, np.ones(3), np.array([0.5, 2, 7]), basis, True),))
    points = rng.normal(size=(200, 6)) * spread
    own = Presamples(points, -points / spread**2)
    assert plain_steps(own.behind(reduction), reduction) == pytest.approx(plain_steps(own, Stack()))


def test_rare_walls_shorten_the_safe_step_and_a_stiff_gaussian_or_a_heavy_tail_hardly_does():
    z = np.random.default_rng(0).normal(size=(20_000, 5))
    assert safe_step(Presamples(z, -z)) == limits.SAFE_STEP
    assert safe_step(Presamples(z, -z * [1, 1, 1, 1, 3])) > 0.7 * limits.SAFE_STEP
    heavy = np.random.default_rng(0).laplace(size=z.shape)
    assert safe_step(Presamples(heavy, -np.sign(heavy))) > 0.7 * limits.SAFE_STEP
    assert safe_step(Presamples(z, -z * (1 + 4 * (z[:, :1] > 1.8)))) < 0.25 * limits.SAFE_STEP


def test_trained_layers_straighten_a_ridge_for_draws_that_they_never_saw():
    samples, fresh = ridge(1), ridge(2)
    linear = diagonal(samples).whole()
    flow = trained.flow(samples.behind(linear), np.array([0]), seed=1) + linear
    seen = [fresh.behind(stack) for stack in (flow, linear)]
    after, before = (np.median(((own.points + own.gradients) ** 2).sum(axis=1)) for own in seen)
    assert after < 0.01 * before


# The general layer straightens the groups, and leaves a curved ridge among the shared values.
CURVED = """parameters { real<lower=0> s; real<lower=0> tau; vector[30] z; }
model { s ~ lognormal(0, 1); tau ~ lognormal(2 * tanh(log(s)), 0.08); z ~ normal(0, tau); }"""


def test_a_whole_fit_keeps_the_layers_that_keras_trained(monkeypatch, only_learners):
    only_learners("general", "trained")
    monkeypatch.setattr("aestan.learning.search.Search.repays", lambda *_: True)
    fit = aestan.fit(CURVED, seed=1)
    assert fit._record.plan.stack.has(Neural)
    assert "trained by Keras" in told(fit)
    s, tau, z = (chains(fit, name) for name in ("s", "tau", "z"))
    white = np.dstack([np.log(s), (np.log(tau) - 2 * np.tanh(np.log(s))) / 0.08, z[..., 0] / tau])
    assert matches(white, 0, 1)
    assert not matches(1.2 * white, 0, 1)


@pytest.mark.parametrize(("share", "trains"), [(1e-3, False), (1e6, True)])
def test_training_waits_for_a_budget(monkeypatch, only_learners, share, trains):
    asked = []
    only_learners("axes", "trained")
    monkeypatch.setattr(limits, "SHARE", share)
    monkeypatch.setattr(trained, "import_in_background", lambda: None)
    monkeypatch.setattr(trained, "flow", lambda *_: asked.append(True) or Stack())
    searched(RIDGE, draws=10**6)
    assert bool(asked) == trains


def test_a_few_divergences_behind_curved_layers_bring_shorter_steps_if_that_is_cheap(write):
    target, few = Target(loaded(write(RIDGE))[0], 13), Verdict(1.0, "", 3e3, "", 3e3, "", 2)
    pre = Presampled(ridge(1, 8), np.zeros((4, 13)), 0.1, 15, True, Stack(), 1.0)
    curved = Stack((Warp(np.zeros(13), np.ones(13)),))

    def after(stack, steps):
        stats = {"n_steps": np.full((4, 1000), steps), "step_size": np.full((4, 1000), 0.2)}
        run = Outcome(Plan("full", "", stack=stack), few, target, pre, Settings(1), stats, None)
        return next_plan(FALLBACKS, run)

    assert 0 < after(curved, 15).longest_step < 0.1
    assert after(curved, 1000) is None
    assert after(Stack(), 15) is None


def test_later_fallbacks_are_taken_only_if_they_cost_little_against_plain_stan(write):
    target = Target(loaded(write(RIDGE))[0], 13)
    stats = {"n_steps": np.full((4, 1000), 15), "step_size": np.full((4, 1000), 0.1)}
    pre = Presampled(ridge(1, 8), np.zeros((4, 13)), 0.1, 15, True, Stack(), 1e3)
    plan = Plan("full", "", adapt_delta=0.95, is_relearned=True)
    slow = Verdict(ess_bulk=70, ess_tail=150, failures=["slow"])
    diverging = replace(slow, divergences=50, diverged_often=True)

    def after(verdict, seconds):
        own = replace(pre, plain_seconds=seconds)
        return next_plan(FALLBACKS, Outcome(plan, verdict, target, own, Settings(1), stats, None))

    assert after(slow, 1e3).thin == 9
    assert after(replace(slow, ess_bulk=190), 1e-3).thin == 4
    assert after(diverging, 1e3).adapt_delta == 0.99
    assert after(slow, 1e-3).stan_adapts
    assert after(diverging, 1e-3).stan_adapts
