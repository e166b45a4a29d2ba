"""`threads_per_chain` reaches `reduce_sum` on both engines, or the fit says that it does not."""

import numpy as np
import pytest
from support import chains, matches, told

import aestan
from aestan.common.arrays import at_most
from aestan.common.settings import Settings
from aestan.engines.base import Nuts
from aestan.inputs.problem import load_problem, read_program

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

# A loop over the slice, as brms writes one.
MODEL = """
functions {
  real part(array[] int rows, int start, int end, data vector y, data array[] int g, vector a) {
    int n = end - start + 1;
    vector[n] mu = rep_vector(0.0, n);
    mu += 1;
    for (i in 1:n) { int row = i + start - 1; mu[i] += a[g[row]]; }
    return normal_lpdf(y[start:end] | mu, 1);
  }
}
data { int N; array[N] int g; vector[N] y; }
parameters { vector[2] a; }
model { target += reduce_sum(part, g, 1, y, g, a); }"""


def data(rows):
    return {
        "N": rows,
        "g": 1 + np.arange(rows) % 2,
        "y": np.random.default_rng(0).normal(size=rows),
    }


def means(rows):
    return data(rows)["y"].reshape(-1, 2).mean(axis=0) - 1


def problem(rows, engine, notes):
    settings = Settings(1, engine=engine, threads_per_chain=2)
    return load_problem(read_program(MODEL), data(rows), settings, notes)


def test_the_embedded_engine_splits_a_large_sum_and_the_cores_change_no_draw(monkeypatch):
    monkeypatch.setattr("aestan.engines.fast_mode.may_repeat_rows", lambda _: False)
    rows, notes = 40_000, []
    model, mean = problem(rows, "embedded", notes).model, means(rows)
    starts = np.tile(mean, (2, 1)), np.full((2, 2), 2 / rows)
    points = model.sample(*starts, Nuts(400, 1)).points
    assert (model._fast.threads, notes) == (2, [])
    assert matches(points, mean, np.sqrt(2 / rows))
    assert not matches(points, mean, np.sqrt(8 / rows))
    with at_most(1):
        np.testing.assert_array_equal(model.sample(*starts, Nuts(20, 1)).points, points[:, :20])


def test_a_fit_says_why_its_chains_had_one_thread():
    small = aestan.fit(MODEL, data(10), threads_per_chain=2, engine="embedded", seed=1)
    assert told(small).count("splits only a reduce_sum that is large") == 1
    assert matches(chains(small, "a"), means(10), np.sqrt(2 / 10))
    plain = "parameters { real a; } model { a ~ std_normal(); }"
    assert "calls neither reduce_sum" in told(aestan.fit(plain, threads_per_chain=2, draws=50))


def test_cmdstan_splits_a_sum_among_threads(cmdstan):
    fit = aestan.fit(MODEL, data(2000), threads_per_chain=2, engine="cmdstan", seed=1)
    assert matches(chains(fit, "a"), means(2000), np.sqrt(2 / 2000))
    first, second = (aestan.fit(MODEL, data(2000), engine="cmdstan", seed=1) for _ in range(2))
    np.testing.assert_array_equal(chains(first, "a"), chains(second, "a"))
