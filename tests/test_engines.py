"""The contract that both engines keep."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support import loaded, matches

import aestan
from aestan import InputError
from aestan.engines.base import STEP_SIZE, TREE_DEPTH, Nuts
from aestan.stan.columns import as_variables

MODEL = """
data { real<lower=0> rate; }
transformed data { real centre = normal_rng(0, 100); }
parameters { real<lower=0> a; array[2] matrix[1, 2] m; }
transformed parameters { real twice = 2 * a; }
model {
  if (a > 1e6) reject("too far");
  a ~ gamma(4, rate);
  for (i in 1:2) m[i][1] ~ normal(centre + [10 * i + 1, 10 * i + 2], 1);
}
generated quantities { real seen = centre; real noise = normal_rng(0, 1); int one = 1; }
"""


@pytest.fixture
def setting(write, engine):
    problem, starts = loaded(write(MODEL), {"rate": 2}, engine)
    return problem.model, starts, problem.model.outputs(starts, 0)[1][0, -3]


def test_density_gradient_and_rejection(setting):
    model, starts, centre = setting
    points = np.vstack([starts[:2], [[20, 0, 0, 0, 0]], starts[2:]])
    density, gradient = model.log_density(points)
    assert np.isnan(density).tolist() == [False, False, True, False, False]
    u, offsets = starts[:, 0], starts[:, 1:] - centre - [11, 12, 21, 22]
    expected = 4 * u - 2 * np.exp(u) - (offsets**2).sum(axis=1) / 2
    np.testing.assert_allclose(np.diff(np.delete(density, 2)), np.diff(expected), rtol=1e-10)
    np.testing.assert_allclose(np.delete(gradient, 2, 0), np.c_[4 - 2 * np.exp(u), -offsets], 1e-12)
    np.testing.assert_array_equal(model.log_density(points, gradients=False)[0], density)


def test_starts(setting):
    model, starts, _ = setting
    assert len(np.unique(starts)) == starts.size
    assert np.abs(starts).max() < 2
    assert not model.start(0, 0, {}).any()
    assert model.start(0, 2, {"a": np.array(5.0)})[0] == pytest.approx(np.log(5))
    given = {"m": np.arange(4.0).reshape(2, 1, 2)}
    np.testing.assert_allclose(model.start(0, 2, given)[1:], range(4), atol=1e-12)
    for bad in (-1.0, 1e7):
        with pytest.raises(InputError, match="--inits"):
            model.start(0, 2, {"a": np.array(bad)})


def test_sampling_and_outputs(setting):
    model, starts, centre = setting
    run = model.sample(starts, np.ones(starts.shape), Nuts(1000, 50, warmup=300))
    assert (run.inv_metric != 1).all()
    names, values = model.outputs(np.concatenate(run.points), 0)
    found = as_variables(names, values.reshape(4, 1000, -1))
    assert list(found) == ["a", "m", "twice", "seen", "noise", "one"]
    assert matches(found["twice"], 4, 2)
    assert matches(found["m"], centre + np.array([[[11, 12]], [[21, 22]]]), 1)
    assert (found["seen"] == centre).all()
    later = model.outputs(np.concatenate(run.points), 4000)[1]
    assert len(np.unique([values[:, -2], later[:, -2]])) == 8000


def test_settings_and_streams_are_honoured(setting):
    model, starts, _ = setting
    metric, nuts = np.full(starts.shape, 0.5), Nuts(20, 50, step_size=0.01, max_depth=3)
    run = model.sample(np.tile(starts[0], (4, 1)), metric, nuts)
    assert (run.stats[..., STEP_SIZE] == 0.01).all()
    assert run.stats[..., TREE_DEPTH].max() == 3
    assert len(np.unique(run.points[:, -1, 0])) == 4
    alone = model.sample(starts[:1], metric[:1], replace(nuts, stream=52))
    np.testing.assert_array_equal(alone.points[0], run.points[2])
    short = model.sample(starts, metric, Nuts(0, 50, warmup=40, keep_warmup=True))
    assert short.points.shape == (4, 40, 5)
    np.testing.assert_array_equal(short.inv_metric, metric)


def test_bad_data_is_refused(write, engine):
    with pytest.raises(InputError, match="rate is -1"):
        loaded(write(MODEL), {"rate": -1}, engine)


def test_a_whole_fit_names_its_engine(write, engine):
    fit = aestan.fit(write(MODEL), {"rate": 2}, seed=1, engine=engine)
    assert ("CmdStan (" if engine == "cmdstan" else "stanli") in str(fit)
    assert fit.stan_variable("one").dtype == np.int64


def test_fits_run_on_any_thread(write):
    """This gradient needs Stan's autodiff tape, which stanli gives to one thread only."""
    model = write("parameters { cholesky_factor_corr[3] L; } model { L ~ lkj_corr_cholesky(2); }")

    def draws(_):
        return aestan.fit(model, seed=1, chains=1, engine="embedded").stan_variable("L")

    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(draws, range(2)):
            np.testing.assert_array_equal(found, draws(0))
