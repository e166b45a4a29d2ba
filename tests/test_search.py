"""The search for coordinates: its meter, its comparison, and Keras's layers."""

import logging
import math

import numpy as np
import pytest
from support import chains, loaded, matches, told

import aestan
from aestan.autoencoder.misfit import Presamples, diagonal
from aestan.common import meter
from aestan.common.settings import Settings
from aestan.control import turns as order
from aestan.control.home import burn_in
from aestan.control.search import Search
from aestan.control.trial import Trials
from aestan.control.turns import Turn
from aestan.engines.base import STEPS
from aestan.engines.embedded import EmbeddedModel
from aestan.layers import Neural, Scale, Subspace, Warp
from aestan.layers.stack import Stack
from aestan.learning import limits, trained
from aestan.learning.axes import axes, plain
from aestan.learning.coordinates import safe_step
from aestan.learning.pilot import Proposal
from aestan.learning.plain import plain_steps
from aestan.sampling import cost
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


@pytest.fixture
def searched(monkeypatch):
    """A search with these learners or turns, during the burn-in and after it."""

    def searched(program, early, late, **options):
        for name, given in (("DURING_BURN_IN", early), ("AFTER_BURN_IN", late)):
            turns = tuple(one if isinstance(one, Turn) else Turn(one) for one in given)
            monkeypatch.setattr(order, name, turns)
        problem, starts = loaded(program)
        target, settings = Target(problem, starts.shape[1]), Settings(1, **options)
        with meter.Meter(math.inf, []).running():
            home = burn_in(target, starts, settings)
            return Search.from_home(Trials(target, settings, lambda _: None), home).run()

    return searched


def test_a_new_learner_is_one_function_and_the_trial_drops_its_poor_layers(searched, caplog):
    def warping(pilot):
        yield Proposal(Stack((Warp(np.full(12, 2.0), np.full(12, 3.0)),)), is_white=True)

    with caplog.at_level(logging.INFO, "aestan"):
        assert not searched(NORMAL, [], [axes, warping]).probed
    assert caplog.messages[0].startswith("Kept axes")
    assert caplog.messages[-1].startswith("Dropped warping [scale warp]")


def test_a_learner_that_cannot_compute_its_layers_loses_only_its_turn(searched):
    def singular(pilot):
        yield Proposal(Stack((Scale(np.zeros(12), np.linalg.inv(np.zeros((12, 12)))[0]),)))

    assert searched(NORMAL, [singular], [singular, axes]).settled


def test_the_meter_stops_a_learner_that_would_never_end_and_it_has_one_more_turn(searched):
    turns = []

    def endless(pilot):
        turns.append(meter.spent())
        while True:
            pilot.target.probe(pilot.ends)
        yield

    pre = searched(NORMAL, [endless], [axes, endless, endless])
    assert pre.settled
    assert len(turns) == 2
    assert 0.5 < turns[1] - turns[0] < 0.75 * pre.plain_seconds + 2


def test_a_learner_gets_no_more_trials_once_the_posterior_is_normal(searched):
    pilots = []

    def endless(pilot):
        while True:
            pilots.append((yield Proposal(Stack())))

    assert searched(NORMAL, [], [endless]).settled
    assert len(pilots) < 2


@pytest.mark.parametrize(("draws", "is_asked"), [(1000, False), (10**6, True)])
def test_a_dear_learner_waits_for_a_run_that_would_repay_it(searched, draws, is_asked):
    asked = []

    def dear(pilot):
        asked.append(pilot)
        yield from ()

    searched(RIDGE, [], [axes, Turn(dear, seconds=20)], draws=draws)
    assert bool(asked) == is_asked


def test_plain_coordinates_take_over_from_layers_that_are_worse(searched):
    def winding(pilot):
        shift = np.outer(np.arange(12) > 0, [30.0, -30.0])
        layer = Neural(np.zeros(1, int), np.ones((2, 1)), np.array([-2.0, -4.0]), shift, 0 * shift)
        yield Proposal(Stack((layer,)))

    assert searched(NORMAL, [], [winding]).probed
    assert not searched(NORMAL, [], [winding, plain]).probed


def test_the_meter_charges_every_gradient_of_a_fit(monkeypatch):
    counts, sample, evaluate = [], EmbeddedModel.sample, EmbeddedModel.log_density

    def counted_run(model, *arguments):
        counts.append((run := sample(model, *arguments)).stats[..., STEPS].sum())
        return run

    def counted(model, points, **options):
        counts.append(len(points))
        return evaluate(model, points, **options)

    monkeypatch.setattr(EmbeddedModel, "sample", counted_run)
    monkeypatch.setattr(EmbeddedModel, "log_density", counted)
    monkeypatch.setattr(EmbeddedModel, "price", 1.0)
    spent = aestan.fit(NORMAL, seed=1)._record.state.spent
    assert 0.8 * sum(counts) < spent < 1.01 * sum(counts)  # the last checks come after it is noted


def test_the_home_chains_predict_plain_stans_gradients_to_a_factor_of_three(searched, monkeypatch):
    monkeypatch.setattr(EmbeddedModel, "price", 1.0)
    program = (
        "parameters { vector[20] x; } model { x[1] ~ std_normal(); x[2:] ~ normal(x[:19], 1); }"
    )
    predicted = searched(program, [], [Turn(axes, seconds=1e9)]).plain_seconds
    steps = aestan.fit(program, method="stan", seed=1)._record.stats["n_steps"]
    assert 1 / 3 < predicted / (2 * steps.sum()) < 3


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
    monkeypatch.setattr("aestan.control.search.Search._repays", lambda *_, **__: True)
    fit = aestan.fit(CURVED, seed=1)
    assert fit._record.plan.stack.has(Neural)
    assert "trained by Keras" in told(fit)
    s, tau, z = (chains(fit, name) for name in ("s", "tau", "z"))
    white = np.dstack([np.log(s), (np.log(tau) - 2 * np.tanh(np.log(s))) / 0.08, z[..., 0] / tau])
    assert matches(white, 0, 1)
    assert not matches(1.2 * white, 0, 1)
