"""Outputs come in batches, each draw with random numbers of its own."""

import tracemalloc

import numpy as np
import pytest
from shifting import shifted
from support import chains, loaded, told

import aestan
from aestan import InputError
from aestan.common import limits
from aestan.common.settings import Settings
from aestan.inputs.problem import load_problem, read_program
from aestan.output.layout import value_counts
from aestan.pipeline.outputs import outputs
from aestan.storage.record import Layout

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

# How many random numbers a draw takes depends on its parameter.
PLAIN = """
data { int N; real least; }
transformed data { real centre = 0.5, feature = 2; }
parameters { real x; }
transformed parameters { real<lower=least> square = x^2; }
model { x ~ normal(centre, 1); }
generated quantities {
  vector[N] wide = rep_vector(x, N);
  real seen = feature, u = uniform_rng(0, 1), v = uniform_rng(0, 1);
  if (x > 0) v = uniform_rng(0, 1);
  int k = x > 0;
}"""
RANDOM = PLAIN.replace("0.5, feature = 2", "normal_rng(0, 1), feature = normal_rng(0, 1)")
DATA = {"N": 50, "least": 0}
OPTIONS = {"cores": 1, "quiet": True}


@pytest.fixture(params=[PLAIN, RANDOM], ids=["plain", "random transformed data"])
def fitted(request, engine, monkeypatch):
    monkeypatch.setattr(limits, "_BATCH_VALUES", 56 * 70)
    options = {"seed": 1, "chains": 2, "draws": 100, "engine": engine} | OPTIONS
    return lambda **more: aestan.fit(request.param, DATA, **options | more)


def numbers(*fits):
    return np.concatenate([fit.stan_variable(name) for fit in fits for name in "uv"])


def are_distinct(values):
    return np.isfinite(values).all() and len(np.unique(values)) == len(values)


def test_what_is_kept_changes_no_value_and_no_random_number_recurs(fitted):
    whole, part = fitted(), fitted(vars=["u", "v", "k"], cores=2)
    assert list(part._record.variables) == ["x", "u", "v", "k"]
    np.testing.assert_array_equal(numbers(part), numbers(whole))
    np.testing.assert_allclose(chains(whole, "wide")[..., -1], chains(whole, "x"))
    np.testing.assert_array_equal(chains(part, "k"), chains(part, "x") > 0)
    assert chains(part, "k").dtype == np.int64
    longer = aestan.resume(part, draws=200, **OPTIONS)
    np.testing.assert_array_equal(chains(longer, "u")[:, :100], chains(whole, "u"))
    assert are_distinct(numbers(longer))


def test_a_far_stream_gives_other_random_numbers(engine):
    problem, theta = loaded(PLAIN, DATA, engine)[0], np.ones((2, 10, 1))
    found = [outputs(problem, Layout(), theta, 0, first)["u"] for first in (0, 2**61 + 12345)]
    assert are_distinct(np.ravel(found))


def test_another_seed_changes_the_generated_random_numbers_alone(engine, folder):
    fit = aestan.fit(RANDOM, DATA, seed=1, chains=2, draws=150, engine=engine, **OPTIONS)
    second = aestan.generate_quantities(fit, seed=2, output=folder / "new.nc", **OPTIONS)
    third = aestan.generate_quantities(folder / "new.nc", data=DATA, seed=3, **OPTIONS)
    again = aestan.generate_quantities(folder / "new.nc", data=DATA, vars=["u", "v"], **OPTIONS)
    for new in (second, third):
        np.testing.assert_array_equal(chains(new, "seen"), chains(fit, "seen"))
        assert "transformed data" not in told(new) + str(new.warnings)
    assert are_distinct(numbers(fit, second, third))
    np.testing.assert_array_equal(numbers(again), numbers(second))
    assert f"with seed {shifted(2)}" in told(again)


def test_new_data_are_noted_beside_random_transformed_data():
    fit = aestan.fit(RANDOM, DATA, seed=1, draws=20, **OPTIONS)
    new = aestan.generate_quantities(fit, data=DATA | {"N": 3}, seed=2, **OPTIONS)
    np.testing.assert_array_equal(chains(new, "seen"), chains(fit, "seen"))
    assert "in the same order and number" in told(new)


def test_on_cmdstan_a_draw_that_new_data_reject_spoils_no_other(cmdstan):
    fit = aestan.fit(RANDOM, DATA, seed=1, chains=2, draws=20, engine="embedded", **OPTIONS)
    data = DATA | {"least": np.median(chains(fit, "square")) * (1 + 1e-9)}
    fit._record.variables["x"][:, 0] = 99  # the first draws must be valid starts
    new = aestan.generate_quantities(fit, data=data, engine="cmdstan", **OPTIONS)
    is_valid = chains(fit, "x") ** 2 >= data["least"]
    np.testing.assert_array_equal(np.isfinite(chains(new, "u")), is_valid)
    assert are_distinct(chains(new, "u")[is_valid])


def test_memory_follows_what_is_kept(monkeypatch):
    monkeypatch.setattr(limits, "_BATCH_VALUES", 50_000)
    problem, theta = loaded(PLAIN, DATA | {"N": 1000})[0], np.ones((4, 500, 1))
    tracemalloc.start()
    outputs(problem, Layout(dropped=["wide"]), theta, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * theta.size / 5


def test_the_limit_counts_what_is_kept(monkeypatch):
    monkeypatch.setattr(limits, "_BATCH_VALUES", 50_000)
    monkeypatch.setattr(limits, "memory_bytes", lambda: 5 * 10**6)
    data, refusal = DATA | {"N": 1000}, "400 draws of 1,006 values.*`vars`"
    with pytest.raises(InputError, match=refusal):
        aestan.fit(PLAIN, data, draws=100, **OPTIONS)
    fit = aestan.fit(PLAIN, data, draws=100, vars="u", seed=1, **OPTIONS)
    with pytest.raises(InputError, match=refusal):
        aestan.generate_quantities(fit, **OPTIONS)
    assert chains(aestan.generate_quantities(fit, vars="v", **OPTIONS), "v").shape == (4, 100)
    with pytest.raises(InputError, match="40,000 draws of 2 values"):
        aestan.resume(fit, draws=10_000, **OPTIONS)


def test_tuples_and_complex_numbers_are_counted_whole(cmdstan):
    model = "generated quantities { array[2] tuple(real, complex_vector[3]) t; }"
    problem = load_problem(read_program(model), None, Settings(1, engine="cmdstan"), [])
    assert value_counts(problem) == {"t": 14}
