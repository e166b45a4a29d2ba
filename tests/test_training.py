"""Layers that Keras trains, the budget for learning, and the later fall-backs."""

from dataclasses import replace

import numpy as np
import pytest
from support import loaded

from aestan.autoencoder.misfit import Presamples, diagonal, misfit_in
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.layers import Neural
from aestan.layers.stack import Stack
from aestan.learning import training
from aestan.learning.presample import presample
from aestan.learning.rounds import Rounds
from aestan.pipeline.fallback import FALLBACKS, Outcome, next_plan
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target

RIDGE = """parameters { real t; vector[12] x; }
model { t ~ std_normal(); x ~ normal(4 * sin(1.5 * t), 0.3 * exp(0.4 * t)); }"""


def ridge(seed, count=1500):
    """Exact draws of RIDGE, with their gradients."""
    rng = np.random.default_rng(seed)
    t, z = rng.normal(size=(count, 1)), rng.normal(size=(count, 12))
    sd = 0.3 * np.exp(0.4 * t)
    by_t = (6 * np.cos(1.5 * t) * z / sd + 0.4 * (z**2 - 1)).sum(axis=1, keepdims=True) - t
    return Presamples(np.hstack([t, 4 * np.sin(1.5 * t) + sd * z]), np.hstack([by_t, -z / sd]))


def test_trained_layers_straighten_a_ridge_for_draws_that_they_never_saw():
    samples, fresh = ridge(1), ridge(2)
    linear = diagonal(samples).whole()
    trained = training.flow(samples, linear, np.array([0]), seed=1)
    assert trained.has(Neural)
    assert misfit_in(trained, fresh) < misfit_in(linear, fresh)
    seen = [fresh.behind(stack) for stack in (trained, linear)]
    after, before = (np.median(((own.points + own.gradients) ** 2).sum(axis=1)) for own in seen)
    assert after < 0.01 * before


@pytest.mark.parametrize(("share", "trains"), [(1e-3, False), (1e6, True)])
def test_training_waits_for_a_budget(write, monkeypatch, closed_forms, share, trains):
    problem, starts = loaded(write(RIDGE))
    asked = []
    monkeypatch.setattr("aestan.learning.rounds._SHARE", share)
    monkeypatch.setattr(training, "import_in_background", lambda: None)
    monkeypatch.setattr(training, "_trained_round", lambda *_: asked.append(True))
    presample(Target(problem, 13), starts, Settings(1, draws=10**6), lambda _: None)
    assert bool(asked) == trains


def test_probes_are_charged_to_the_budget(write):
    rounds = Rounds(Target(loaded(write(RIDGE))[0], 13), Settings(1), lambda _: None)
    rounds.probe(ridge(1, 100).points)
    rounds.plain_seconds = 2.1 * rounds.spent
    assert rounds.affords(0)
    rounds.probe(ridge(1, 10).points)
    assert not rounds.affords(0)


def test_later_fallbacks_are_taken_only_if_cheaper_than_plain_stan(write):
    target, stats = Target(loaded(write(RIDGE))[0], 13), {"n_steps": np.full((4, 1000), 15)}
    pre = Presampled(ridge(1, 8), np.zeros((4, 13)), 0.1, 15, True, Stack(), 1e3)
    plan = Plan("full", "", adapt_delta=0.95)
    slow = Verdict(ess_bulk=90, ess_tail=150, failures=["slow"])
    diverging = replace(slow, divergences=50, diverged_often=True)

    def after(verdict, seconds):
        own = replace(pre, plain_seconds=seconds)
        return next_plan(FALLBACKS, Outcome(plan, verdict, target, own, Settings(1), stats))

    assert after(slow, 1e3).thin == 7
    assert after(diverging, 1e3).adapt_delta == 0.99
    assert after(slow, 1e-3).stan_adapts
    assert after(diverging, 1e-3).stan_adapts
