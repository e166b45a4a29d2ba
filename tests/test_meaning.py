"""Programs whose meaning stanli or its optimiser would change, each against its right value."""

import numpy as np
import pytest
from scipy import stats

import aestan.stan.portable as portable
from aestan import AestanError, InputError
from aestan.engines.base import ProgramError
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.payload import Payload
from aestan.engines.server.runner import output_seed
from aestan.stan.columns import as_variables
from aestan.stan.portable.functions import call_edits, target_edits, void_edits
from aestan.stan.portable.loops import bound_edits, loop_edits, repeat_edits
from aestan.stan.portable.normalised import normalised_edits
from aestan.stan.portable.overlaps import overlap_edits
from aestan.stan.portable.scopes import scope_edits
from aestan.stan.portable.stale import entry_edits, stale_edits
from aestan.stan.portable.unread import unread_edits
from aestan.stan.program import Program
from aestan.stan.source import Source

NAN = np.nan
DRAWS = 2000
# Its sizes are not known while loading, so stanli interprets the block that holds it.
INTERPRETED = "{ vector[1 + bernoulli_rng(0.5)] some; some[1] = 0; }"


def load(functions, blocks):
    text = f"functions {{ {functions} }} data {{ int none; }} parameters {{ real a; }}\n{blocks}"
    return EmbeddedEngine().load(Program(Source(text)), Payload("data").plus({"none": 0}), 1)


def density(functions, blocks):
    """At a = 0.5 and a = 2."""
    blocks = blocks if blocks.startswith("transformed") else f"model {{ {blocks} }}"
    return load(functions, blocks).log_density(np.array([[0.5], [2.0]]))[0]


def drawn(functions, statements, at=(0.0,) * DRAWS, model=""):
    loaded = load(functions, f"model {{ {model} }} generated quantities {{ {statements} }}")
    return as_variables(*loaded.outputs(np.array(at)[:, None], 0))["r"], loaded.engine.complaints


def switch_off(monkeypatch, rewrite):
    monkeypatch.setattr(portable, "REWRITES", [r for r in portable.REWRITES if r is not rewrite])


DENSITIES = {
    "a return without a value": (
        void_edits,
        "void f_lp(int skip, real x) { if (skip) return; target += x; }",
        "f_lp(none, a); f_lp(none + 1, 10 * a);",
        [0.5, 2],
    ),
    "a function without braces": (
        void_edits,
        "void g(real x); void f(real x) g(x); void g(real x) if (x > 1) reject(x);",
        "f(a);",
        [0, NAN],
    ),
    "an _lp function under a test": (
        target_edits,
        "real f_lp(real x) { target += x; return 1; }",
        "real u = 0; if (a > 1) u = f_lp(a); target += u;",
        [0, 3],
    ),
    "the same in transformed parameters": (
        target_edits,
        "real f_lp(real x) { target += x; return 1; }",
        "transformed parameters { real u = 0; if (a > 1) u = f_lp(a); }",
        [0, 2],
    ),
    "a check in an argument that is not used": (
        call_edits,
        "real f(real x, int is_used) { return is_used ? x : 0; }",
        "target += f(log1m(a), none);",
        [0, NAN],
    ),
    "the same for an _lp function": (
        void_edits,
        "void f_lp(real x, int is_used) { if (is_used) target += x; }",
        "f_lp(log1m(a), none);",
        [0, NAN],
    ),
    "a normalised call under a test": (
        normalised_edits,
        "real g_lpdf(real y) { return normal_lupdf(y | 0, 2); } "
        "real f_lpdf(real y) { return g_lupdf(y |); }",
        "if (a > 1) target += f_lpdf(a |); else a ~ f();",
        [-1 / 32, stats.norm.logpdf(2, 0, 2)],
    ),
    "a shift under a test": (
        overlap_edits,
        "",
        "vector[3] x = [a, 5, 7]'; if (a > 1) x[2:3] = x[1:2]; target += x[3];",
        [7, 5],
    ),
    "an unread check": (unread_edits, "", "real u = log1m(a);", [0, NAN]),
    "an overwritten check": (
        unread_edits,
        "",
        "real u = log1m(a); u = a; target += u;",
        [0.5, NAN],
    ),
    "a check in a loop": (
        unread_edits,
        "",
        "vector[2] u; for (i in 1:2) u[i] = log1m(a);",
        [0, NAN],
    ),
    "a check that only dead code reads": (
        unread_edits,
        "",
        "int debug = 0; real u = log1m(a); if (debug) print(u);",
        [0, NAN],
    ),
    "a check in a function": (
        unread_edits,
        "real f(real x) { real u = log1m(x); return 1; }",
        "target += f(a);",
        [1, NAN],
    ),
    "a repeated density in a while": (
        repeat_edits,
        "int below(int i, int k) { return i < k; }",
        "int i = 0; while (below(i, 2)) { i += 1; for (j in 1:3) a ~ normal(0, 1); }",
        [-0.75, -12],
    ),
    "an empty loop": (
        loop_edits,
        "",
        "vector[2] v = [a, a]'; for (i in 1:none) v[i] ~ normal(0, 1 - a);",
        [0, 0],
    ),
    "a flag": (stale_edits, "", "real r = 0; if (a > 1) r = 3; if (r > 2) target += 7;", [0, 7]),
    "an index": (
        stale_edits,
        "",
        "array[2] int k = {1, 1}; if (a > 1) k[2] = 2; target += [4, 7][k[2]];",
        [4, 7],
    ),
    "a total in a function": (
        stale_edits,
        "real f(real x) { real r = 0; for (i in 1:3) if (x > 1) r += 1; return r > 2 ? 7 : 4; }",
        "target += f(a);",
        [4, 7],
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_density_is_right_and_needs_its_rewrite(name, monkeypatch):
    rewrite, functions, blocks, right = DENSITIES[name]
    np.testing.assert_allclose(density(functions, blocks), right)
    switch_off(monkeypatch, rewrite)
    try:
        assert not np.allclose(density(functions, blocks), right, equal_nan=True)
    except InputError as error:
        assert "engine cannot run" in str(error)


REDECLARED = {
    "in two scopes": (
        "",
        "{ real u = square(a); target += u * u; } if (a > 1) { real u = a + 1; target += u * u; }",
        [1 / 16, 25],
    ),
    "in a function": (
        "real f(real x) { real r = 0; { real u = square(x); r += u * u; } "
        "if (x > 1) { vector[2] u = square([x, 1]'); r += u' * u; } return r; }",
        "target += f(a);",
        [1 / 16, 33],
    ),
    "by two calls without a value": (
        "void check(real x) { if (x > 3) reject(x); }",
        "check(a); if (a > 1) check(2 * a);",
        [0, NAN],
    ),
    "in a later round": (
        "",
        "for (i in 1:2) if (i == 1 || a > 1) { real u = square(a); target += u * u; }",
        [1 / 16, 32],
    ),
    "several at once": (
        "",
        "for (i in 1:2) if (i == 1 || a > 1) "
        "{ real u = square(a), v, w = pow(a, 3); v = u * u; target += v + w * w; }",
        [5 / 64, 160],
    ),
    "as a vector, once a total is unknown": (
        "",
        "real r = 0; for (i in 1:2) "
        "{ if (r < 1) { vector[2] u; u[1] = a; u[2] = i; target += u' * u; } r += a; }",
        [5.5, 5],
    ),
    "with a size that is computed": (
        "",
        "real r = 0; for (i in 1:2) "
        "{ if (r < 1) { vector[none + 2] u = [a, i]'; target += u' * u; } r += a; }",
        [5.5, 5],
    ),
    "without a value, in an inner loop": (
        "",
        "real r = 0; for (i in 1:2) "
        "{ if (r < 1) for (j in 1:2) { real u; u = a * j; target += u * u; } r += a; }",
        [2.5, 20],
    ),
}


@pytest.mark.parametrize("name", REDECLARED)
def test_a_local_may_be_declared_again_under_a_test(name, monkeypatch):
    functions, blocks, right = REDECLARED[name]
    np.testing.assert_allclose(density(functions, blocks), right)
    switch_off(monkeypatch, scope_edits)
    with pytest.raises((AestanError, AssertionError)):
        np.testing.assert_allclose(density(functions, blocks), right)


EXITS = {
    "a search": ("real f(real x) { for (i in 1:3) if (x < i) return i * x; return 0; }", [0.5, 6]),
    "a return from a while": (
        "real f(real x) { int k = 0; while (k < 3) { k += 1; if (k > 1) return k*x; } return 0; }",
        [1, 4],
    ),
    "a search in two loops": (
        "real f(real x) { for (i in 1:2) for (j in 1:2) if (x < i * j) return j * x; return 0; }",
        [0.5, 4],
    ),
    "three branches": (
        "real f(real x) { if (x > 3) return 0; else if (x > 1) return 3 * x; else return -x; }",
        [-0.5, 6],
    ),
    "a branch with a local": (
        "real f(real x) { if (x > 1) { return x; } else { real u = 4 * x; return u * u; } }",
        [4, 2],
    ),
    "a branch that assigns": (
        "real f(real x) { real u = 1; if (x > 1) { return u; } else { u = 4 * x; return u; } }",
        [2, 1],
    ),
    "vectors": (
        "vector g(real x) { if (x > 3) return [0, 0]'; else if (x > 1) return [x, 1]'; "
        "else { vector[2] u = [x, x]'; return 3 * u; } } real f(real x) { return sum(g(x)); }",
        [3, 3],
    ),
    "an integer": (
        "int g(real x) { for (i in 1:3) if (x < i) return i; return 0; } "
        "real f(real x) { return x * g(x); }",
        [0.5, 6],
    ),
    "a continue in an inner while": (
        "real f(real x) { real r = 0; for (e in [x, 1]') { int i = 0; while (i < 2) { i += 1; "
        "vector[size([x, 1]) - 1] u = [e]'; if (x > i) continue; r += u[1]; } } return r; }",
        [3, 3],
    ),
}


def test_a_function_with_an_early_return_may_still_give_a_size():
    """Its argument has the name of a parameter, so its test is taken for one of a parameter."""
    search = "int first(array[] int a) { for (i in 1:size(a)) if (a[i] > 0) return i; return 0; }"
    search += "real f(real x, array[] int n) { int k = first(n); vector[k] v = rep_vector(x, k); "
    search += "return sum(v); }"
    np.testing.assert_allclose(density(search, "target += f(a, {none, 7, 8});"), [1, 4])


@pytest.mark.parametrize("name", EXITS)
def test_a_function_may_end_early_under_a_test(name):
    function, right = EXITS[name]
    np.testing.assert_allclose(density(function, "target += f(a);"), right)
    np.testing.assert_allclose(drawn(function, "real r = f(a);", at=[0.5, 2])[0], right)


@pytest.mark.parametrize(
    ("statements", "right"),
    [
        ("real r = 0; if (a > -9) { r += a; if (r < 1) r += 9; }", [9.5, 2]),
        (
            "real r = 0; { int i = 0; while (i < 2) { i += 1; r += uniform_rng(a, a + 1e-12); "
            "if (r < 1) r += 9; } }",
            [10, 4],
        ),
        (
            "vector[40] v = rep_vector(0, 40); for (i in 1:40) if (a > 1) v[i] = a; real r = v[1];",
            [0, 2],
        ),
    ],
    ids=["a test of a changed value", "a simulation", "the first element"],
)
def test_generated_quantities_forget_their_first_values(statements, right, monkeypatch):
    np.testing.assert_allclose(drawn("", statements, at=[0.5, 2])[0], right)
    switch_off(monkeypatch, entry_edits)
    assert not np.allclose(drawn("", statements, at=[0.5, 2])[0], right)


@pytest.mark.parametrize(
    ("loops", "right"),
    [
        ("for (v in w) r += v[1];", 5),
        ("for (v in w[1:2]) { for (u in {v, v}) r += u[1]; r += v[2]; }", 17),
    ],
)
def test_a_loop_may_run_over_vectors(loops, right):
    code = f"array[2] vector[3] w = {{[1, 2, 3]', [4, 5, 6]'}}; real r = 0; {loops}"
    assert density("", f"{code} target += r * a;")[1] == 2 * right
    early = f"transformed data {{ {code} }} parameters {{ real a; }} model {{ target += r * a; }}"
    model = EmbeddedEngine().load(Program(Source(early)), Payload("data"), 1)
    assert model.log_density(np.ones((1, 1)))[0] == right


@pytest.mark.parametrize("adding", ["jacobian += a;", "real b = f_lp(a);"])
def test_interpreted_outputs_pass_over_the_target(adding):
    blocks = f"transformed parameters {{ {adding} }} "
    blocks += f"generated quantities {{ {INTERPRETED} real r = 2 * a; }}"
    model = load("real f_lp(real x) { x ~ normal(0, 1); return x; }", blocks)
    assert as_variables(*model.outputs(np.array([[3.0]]), 0))["r"] == [6]


@pytest.mark.parametrize("bound", ["n[i, 1, 2]", "n[i][1, 2]", "(n[i, 1, 2] + 1) - 1"])
def test_a_bound_with_three_indices_is_not_interpreted(bound, monkeypatch):
    blocks = "transformed data { array[2, 1, 2] int n = {{{9, 2}}, {{9, 3}}}; } "
    blocks += "parameters { real a; } generated quantities { real r = 0; "
    source = Source(blocks + f"for (i in 1:2) for (t in 1:{bound}) r += a * t; }}")

    def is_interpreted():
        model = EmbeddedEngine().load(Program(source), Payload("data"), 1)
        assert model.outputs(np.array([[2.0]]), 0)[1].tolist() == [[2, 18]]
        return "interpreter" in model.native.warnings

    assert not is_interpreted()
    rewrites = [r for r in portable.REWRITES if r is not bound_edits]
    monkeypatch.setattr(portable, "REWRITES", rewrites)
    assert is_interpreted()


@pytest.mark.parametrize("first", [0, 2**62 - 5000])
def test_batches_of_outputs_have_distinct_seeds(first):
    seeds = np.array([output_seed(1, first + offset) for offset in range(10_000)])
    assert seeds.min() >= 0 and seeds.max() < 2**32
    assert (np.diff(seeds) % 2**32 == 1).all()


def test_neighbouring_batches_have_unrelated_random_numbers():
    model = load("", "generated quantities { real r = uniform_rng(0, 1); }")
    r = np.array([model.outputs(np.zeros((1, 1)), at)[1][0, 1] for at in range(600)])
    for order in (0, 1, 2):  # a linear generator would leave these differences constant
        assert stats.kstest(np.diff(r, order) % 1, "uniform").pvalue > 1e-6


def test_an_lp_function_drops_constants_as_stan_does():
    arguments = "real f_lp(real x) { x ~ normal(0, 2); return 0; }", "target += f_lp(a);"
    np.testing.assert_allclose(density(*arguments), [-1 / 32, -1 / 2])


def test_a_function_may_be_called_and_handed_to_a_solver():
    height = "real f(real t, real tc, array[] real k, array[] real xr, array[] int xi) "
    height += "{ return k[1] * t; }"
    model = "target += integrate_1d(f, 0, 2, {a}, {0.0}, {0}) + f(10, 0, {a}, {0.0}, {0});"
    np.testing.assert_allclose(density(height, model), [6, 24])


def test_a_program_with_nothing_at_risk_is_left_alone():
    text = """functions { void prior_lp(real x) { x ~ normal(0, 1); } }
    data { vector[3] y; } parameters { real a; }
    model { vector[3] m; prior_lp(exp(a));
    for (n in 1:3) { if (y[n] > 0) m[n] = a; else m[n] = 0; } y ~ normal(m, 1); }"""
    assert portable.portable(Program(Source(text))).text == text


def test_a_total_is_not_touched_inside_its_loop():
    """That would keep stanli from its quick way through such a loop."""
    text = "parameters { real a; } model { real r = 0; "
    text += "for (i in 1:9) { if (a > i) r += 1; } target += r > 2; }"
    inside, after = portable.portable(Program(Source(text))).text.split("r += 1; }")
    assert "r = r;" in after and "r = r;" not in inside


def test_a_random_argument_is_drawn_once():
    r, _ = drawn(
        "real gap(vector v) { return v[1] - v[1]; }", "real r = gap(dirichlet_rng([1, 1]'));"
    )
    assert (r == 0).all()


def test_a_random_condition_is_drawn_once():
    r, _ = drawn(
        "int one_rng() { return bernoulli_rng(1); }", "int r = bernoulli_rng(0.3) ? 5 : one_rng();"
    )
    assert set(r) == {1, 5}
    assert stats.binomtest(int((r == 5).sum()), DRAWS, 0.3).pvalue > 1e-6


@pytest.mark.parametrize(
    ("statements", "model"),
    [
        ("real r = a + 0 * normal_rng(0, a - 5);", ""),
        ("real<lower=5> r = a;", ""),
        ("real r = [7, 8][to_int(a) - 6];", ""),
        ("real r = a;", "1 ~ normal(0, a - 5);"),
    ],
    ids=["argument", "constraint", "index", "density"],
)
def test_outputs_that_fail_near_zero_are_given_at_the_draws(statements, model):
    loaded = load("", f"model {{ {model} }} generated quantities {{ {INTERPRETED} {statements} }}")
    assert loaded.native.probe_failure
    names, values = loaded.outputs(np.array([[7.0], [8.0]]), 0)
    assert (names, values.tolist(), loaded.engine.complaints) == (["a", "r"], [[7, 7], [8, 8]], [])


def test_such_outputs_still_fail_where_stan_fails():
    r, (complaint,) = drawn("", f"{INTERPRETED} real<lower=5> r = a;", at=[1.0, 7.0, 2.0])
    np.testing.assert_array_equal(r, [NAN, 7, NAN])
    assert "NaN in the draws where they failed" in complaint
    with pytest.raises(ProgramError, match="out of bounds"):
        drawn("", f"{INTERPRETED} real r = [7, 8][to_int(a) - 6];", at=[7.0, 20.0])


def test_outputs_that_fail_on_the_probes_random_numbers_are_given():
    """One of the two fails on whichever numbers stanli probes with."""
    for test in ("<", ">"):
        statements = f"{INTERPRETED} real r = uniform_rng(0, 1); if (r {test} 0.5) reject(r);"
        r, _ = drawn("", statements, at=[0.0] * 400)
        assert stats.binomtest(int(np.isnan(r).sum()), 400, 0.5).pvalue > 1e-6


def test_outputs_that_fail_at_nearly_every_draw_are_given_at_the_others():
    at = np.where(np.arange(400) // 5 == 7, 7.0, 1.0)
    r, _ = drawn("", f"{INTERPRETED} real<lower=5> r = a;", at=at)
    np.testing.assert_array_equal(r, np.where(at > 5, at, NAN))


def test_outputs_that_always_fail_keep_their_names():
    r, (complaint,) = drawn("", f"{INTERPRETED} vector[2] r; r[1] = normal_rng(0, -1);", at=[1.0])
    assert np.isnan(r).all() and r.shape == (1, 2)
    assert "Scale parameter is -1" in complaint


def test_an_error_at_every_point_is_reported_before_sampling():
    with pytest.raises(InputError, match="index 3 out of bounds"):
        load("", f"generated quantities {{ {INTERPRETED} real r = [a, a][none + 3]; }}")
