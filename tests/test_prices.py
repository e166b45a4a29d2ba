"""Predicted prices follow a program's structure. `benchmarks/prices.py` has the timings."""

import numpy as np
import pytest
from support import loaded

from aestan.engines import prices
from aestan.engines.stanli_model import Native
from aestan.layers import Dense
from aestan.layers.stack import Stack
from aestan.sampling.target import Target

LOOP = """data { int N; vector[N] y; } parameters { real a; }
model {
  real level = 0;
  for (n in 1 : N) { %s y[n] ~ normal(level, 1); }
}"""
SMOOTH = "level = tanh(a * level + y[n]);"
BRANCHING = "if (level > y[n]) level = tanh(a * level); else level += a + y[n];"
WHILE = "int k = 0; while (k < 3 + 0 * a) { level = tanh(a * level + y[n]); k += 1; }"
CHOLESKY = """data { int N; matrix[N, N] S; } parameters { real<lower=0> a; }
model { target += -sum(cholesky_decompose(a * S)); }"""


def looping(body, turns):
    return loaded(LOOP % body, {"N": turns, "y": np.sin(np.arange(turns))})[0]


@pytest.mark.parametrize("body", [SMOOTH, BRANCHING, WHILE])
def test_a_long_loop_is_priced_far_above_a_short_one(body):
    short, long, longest = (looping(body, turns).model.price for turns in (10, 1000, 30_000))
    assert long > 10 * short
    assert longest > 10 * long


def test_a_cholesky_factor_grows_about_as_the_cube():
    small, large = (loaded(CHOLESKY, {"N": n, "S": np.eye(n)})[0].model.price for n in (200, 400))
    assert 6 < large / small <= 8


@pytest.mark.parametrize("body", [SMOOTH, BRANCHING])
def test_prices_repeat_and_print_nothing(body, capfd):
    first, second = looping(body, 500), looping(body, 500)
    unlisted = Native(first.program, first.payload, seed=2)
    assert first.model.native.prices == unlisted.prices
    assert second.model.native.prices == unlisted.prices
    assert capfd.readouterr() == ("", "")
    assert not any("stanli" in line for line in first.engine.printed)


def test_an_emitted_programs_price_includes_its_layers():
    problem, starts = loaded("parameters { vector[200] x; } model { x ~ normal(0, 1); }")
    stack = Stack((Dense(np.eye(200) + 0.01, np.zeros(200)),))
    added = Target(problem, 200).load(stack, starts).model.price - problem.model.price
    assert 1 / 3 < added / stack.price() < 3


def test_the_report_is_read_by_kind_of_operation():
    def price(name, output, inputs):
        return prices.of_graph(
            b'{"operation":"OP_%s","variant":0,"value_engine":"bound_graph_kernel",'
            b'"derivative":"unclassified","output_elements":%d,"logical_shape":null,'
            b'"input_elements":[%s]}' % (name, output, inputs)
        ).gradient

    long = 100_000
    assert price(b"EXPV", long, b"100000") > price(b"ADD", long, b"100000,1") > 1e-4
    assert prices.of_graph(b"").gradient < price(b"SET_INDEX_INPLACE", long, b"100000,1") < 1e-6


def test_a_loop_that_is_recorded_anew_is_dearer_than_one_that_is_replayed():
    line = b"stanli_structured replay: replay=%d instructions=1000 guards=10"
    recorded, replayed = (prices.with_loops(prices.Prices(0, 0), line % n, 1) for n in (0, 1))
    assert recorded.gradient > 10 * replayed.gradient > 0
    assert recorded.compiled == replayed.compiled
