"""The way from the initial values to the posterior's mass."""

from itertools import islice

import numpy as np
from support import loaded

from aestan.common.settings import Settings
from aestan.control import home
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk

COUNTS = """data { array[400] int y; } parameters { real<lower=0> sd; vector[400] z; }
model { sd ~ normal(0, 2); z ~ std_normal(); y ~ poisson_log(3 * sd * z); }"""


def test_chains_leave_an_exponential_wall_within_the_early_windows(monkeypatch):
    problem, starts = loaded(COUNTS, {"y": np.arange(400) % 4})
    target, starts[:, 0] = Target(problem, starts.shape[1]), 2

    def depth():
        *_, last = islice(home.burn_in(target, starts, Settings(1)), 4)
        return target.density(0 * starts[:1])[0] - target.density(last.walk.points).max()

    assert depth() < 1e5
    monkeypatch.setattr(home, "_SLIDES", 0)
    assert depth() > 1e8


# Far from the data's mean, sigma is drawn to where the density underflows.
TIMES = """data { vector[3000] y; } parameters { real mu; real<lower=0> sigma, beta; }
model { sigma ~ normal(0, 200); beta ~ exponential(1); y ~ exp_mod_normal(mu, sigma, 1 / beta); }"""


def test_a_chain_leaves_an_edge_that_its_gradient_points_across():
    problem, _ = loaded(TIMES, {"y": np.random.default_rng(0).normal(7000, 20, 3000)})
    target, line = Target(problem, 3), np.outer(np.linspace(4, 5, 2000), [0, 1, 0])
    edge = line[np.isfinite(target.probe(line)[1]).all(axis=1)][-1:]
    slope = target.gradients(edge)
    assert not np.isfinite(target.probe(edge + 0.01 * slope / np.abs(slope).max())[1]).all()

    walk = Walk(edge, np.ones((1, 3)), np.ones(1))
    home._slide(target, walk, 0)
    assert abs(walk.points[0, 0] - 7000) < 100


def test_a_slide_does_not_dive_into_a_funnels_neck():
    program = """data { vector[400] y; } parameters { real<lower=0> tau; vector[400] effect; }
    model { tau ~ normal(0, 2); effect ~ normal(0, tau); y ~ normal(effect, 1); }"""
    problem, starts = loaded(program, {"y": np.random.default_rng(0).normal(0, 1.5, 400)})
    target, walk = Target(problem, 401), Walk(starts, np.ones(starts.shape), np.ones(4))
    for chain in range(4):
        home._slide(target, walk, chain)
    assert walk.points[:, 0].min() > -3
