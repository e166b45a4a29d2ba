"""Split HMC: its kernel on known densities, its trial, and whole fits."""

import numpy as np
import pytest
from support import chains, loaded, matches, runner_of, told

import aestan
from aestan.common.arrays import at_most
from aestan.diagnostics.convergence import ess_mean
from aestan.engines import split
from aestan.engines.base import ACCEPTANCE, DIVERGING, STEPS, TREE_DEPTH, Nuts, Split
from aestan.engines.server import runner
from aestan.sampling.splitting import try_split
from aestan.sampling.walk import Walk

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

# The Cholesky factor's gradient needs Stan's autodiff tape, which a new thread lacks.
MODEL = """parameters { vector[40] x; real<lower=0> s; cholesky_factor_corr[2] L; }
model { x ~ normal(3, 2); s ~ gamma(20, 2); L ~ lkj_corr_cholesky(12); }"""


def drawn(density, kernel, draws, seed=0):
    """`density` gives its log and the gradient."""

    def bind(point, gradient):
        def evaluate():
            height, gradient[:] = density(point)
            return height

        return evaluate

    rngs = np.random.default_rng(seed).spawn(4)
    runs = [split.transitions(bind, kernel.centre + 0.1, kernel, draws, rng) for rng in rngs]
    return map(np.array, zip(*runs, strict=True))


def unit(size, step):
    return Split(np.zeros(size), np.ones(size), 2.2, step)


def test_its_own_normal_is_followed_exactly_in_a_single_step():
    centre, scale = np.array([5.0, -1e3, 0]), np.array([1e-3, 40, 1])

    def normal(x):
        return -(((x - centre) / scale) ** 2).sum() / 2, (centre - x) / scale**2

    points, stats = drawn(normal, Split(centre, scale, 2.2, 3.0), 1000)
    assert stats[..., ACCEPTANCE].min() > 1 - 1e-6
    assert (stats[..., STEPS] == 1).all()
    assert matches(points[:, 50:], centre, scale)


def half_stiff(x):
    """A normal whose right half is ten times narrower, and so holds an eleventh of the mass."""
    precision = 100.0 if x[0] > 0 else 1.0
    return -precision * x[0] ** 2 / 2, -precision * x


@pytest.mark.parametrize("looks_back", [True, False])
def test_shorter_steps_keep_the_target_only_with_the_test_of_the_way_back(monkeypatch, looks_back):
    if not looks_back:
        proposal = split._proposal
        monkeypatch.setattr(split, "_proposal", lambda *given: (*proposal(*given)[:3], True))
    points, stats = drawn(half_stiff, unit(1, 0.8), 15_000)
    assert (stats[..., STEPS] > 4).mean() > 0.1
    views = np.concatenate([points > 0, points < -1], axis=2) * 1.0
    shares = np.array([1 / 11, 10 / 11 * 0.31731])
    errors = np.sqrt(shares * (1 - shares) / ess_mean(views))
    assert (np.abs(views.mean(axis=(0, 1)) - shares) < 4 * errors).all() == looks_back


def test_a_wall_that_no_step_can_follow_is_a_divergence_and_is_never_crossed():
    points, stats = drawn(lambda x: (-x @ x / 2 if x[0] > 0 else np.nan, -x), unit(1, 0.5), 3000)
    assert points.min() > 0
    assert stats[..., DIVERGING].mean() > 0.3


@pytest.mark.parametrize(("width", "is_kept"), [(1, True), (8, False)])
def test_the_trial_keeps_it_for_a_normal_but_not_for_wide_directions(width, is_kept):
    program = (
        f"parameters {{ vector[60] x, y; }} model {{ x ~ normal(0, {width}); y ~ std_normal(); }}"
    )
    starts = np.random.default_rng(0).normal(size=(4, 120)) * np.repeat([width, 1], 60)
    walk = Walk(starts, np.ones(starts.shape), np.full(4, 0.3))
    try_split(walk, loaded(program)[0].model, np.zeros(120), 10, 0.8)
    assert bool(walk.split) == is_kept


def test_its_draws_are_the_same_on_one_thread_and_on_several(monkeypatch):
    problem, starts = loaded(MODEL)
    nuts = Nuts(2, 7, step_size=0.2, split=unit(starts.shape[1], 0.2), split_draws=10)
    model = runner_of(problem)
    with at_most(1):
        alone = model.sample(starts, np.ones(starts.shape), nuts)
    shares, in_threads = [], runner.in_threads
    monkeypatch.setattr(runner, "cores", lambda: 3)
    monkeypatch.setattr(runner.Runner, "_repays_threads", True)
    monkeypatch.setattr(runner, "in_threads", lambda f, s: shares.extend(s) or in_threads(f, s))
    together = model.sample(starts, np.ones(starts.shape), nuts)
    assert len(shares) == 4
    np.testing.assert_array_equal(together.points, alone.points)
    np.testing.assert_array_equal(together.stats, alone.stats)
    assert (alone.stats[:, :2, TREE_DEPTH] > 0).all()
    assert len(np.unique(alone.points[:, -1, 0])) == 4


def test_auto_runs_it_between_stans_transitions_and_resumes_it(tmp_path):
    whole = aestan.fit(MODEL, seed=1)
    is_stans = whole._record.stats["tree_depth"] > 0
    assert is_stans.reshape(4, -1, 50).any(axis=2).all()
    assert is_stans.mean() < 0.2
    assert "split HMC" in told(whole)
    assert matches(chains(whole, "x"), 3, 2)
    assert matches(chains(whole, "s"), 10, 5**0.5)
    assert not matches(1.1 * (chains(whole, "x") - 3), 0, 2)
    whole.save(tmp_path / "fit.nc")
    stored, direct = (
        aestan.resume(tmp_path / "fit.nc", draws=1100),
        aestan.resume(whole, draws=1100),
    )
    np.testing.assert_array_equal(chains(stored, "x"), chains(direct, "x"))
    assert 0 < (stored._record.stats["tree_depth"][:, 1000:] > 0).mean() < 0.2


def test_the_method_full_leaves_every_transition_to_stan():
    fit = aestan.fit(MODEL, seed=1, method="full", draws=200)
    assert fit._record.stats["tree_depth"].all()
    assert "split HMC" not in told(fit)


def test_the_trial_survives_a_step_at_which_stan_diverges_at_once():
    problem, starts = loaded("parameters { vector[5] x; } model { x ~ normal(0, 1e-4); }")
    walk = Walk(starts * 1e-4, np.ones(starts.shape), np.ones(4))
    try_split(walk, problem.model, np.zeros(5), 10, 0.8)
    assert walk.split is None


def test_there_is_no_trial_at_a_step_too_short_for_the_depth_limit():
    problem, starts = loaded("parameters { vector[5] x; } model { x ~ std_normal(); }")
    walk = Walk(starts, np.ones(starts.shape), np.full(4, 1e-3))
    try_split(walk, problem.model, np.zeros(5), 10, 0.8)
    assert walk.split is None
    np.testing.assert_array_equal(walk.points, starts)
