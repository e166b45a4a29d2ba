"""What the user is told when Stan rejects a point, stops at an error, or lacks a feature."""

import numpy as np
import pytest
from support import chains, loaded, matches

import aestan
from aestan import InputError
from aestan.engines.base import DIVERGING, Nuts, ProgramError
from aestan.inputs.problem import initial_points
from aestan.stan.columns import as_variables
from aestan.stan.source import Source, read_source

# One program for every fault, so that CmdStan compiles once. b - a is uniform.
FAULTS = """data { int fault; int K; }
transformed data {
  vector[2] v = [0, 0]';
  if (fault == 1) reject("this data is not supported");
}
parameters { real a; real<lower=a, upper=a + 1> b; vector[K] e; row_stochastic_matrix[2, 3] P; }
transformed parameters { real twice = 2 * a; }
model {
  a ~ std_normal();
  e ~ std_normal();
  if (fault == 2) target += v[a > 3.5 ? 3 : 1];
  if (fault == 3 && a > 1) reject("a of ", a, " is not supported: index out of range");
  if (fault == 4) target += v[fault] * a;
  if (fault == 7) { print("hello"); print("mode = 0"); }
  profile("rest") { target += 0; }
}
generated quantities {
  real first = a;
  int n = poisson_rng(fault == 5 ? a : 1);
  real last = v[fault == 6 && a > 1 ? 3 : 1];
}
"""


@pytest.fixture
def faulty(write, engine):
    return lambda fault: loaded(write(FAULTS), {"fault": fault, "K": 0}, engine)[0]


def at(*values):
    return np.pad(np.array(values, float)[:, None], ((0, 0), (0, 5)))


def sampled(problem):
    nuts = Nuts(5000, 1, step_size=0.5)
    return problem.model.sample(at(0, 0, 0, 0), np.ones((4, 6)), nuts)


def test_a_reject_in_transformed_data_is_the_users_own(faulty):
    with pytest.raises(InputError, match=r"model.stan, line 4: this data is not supported"):
        faulty(1)


def test_an_index_out_of_range_stops_the_fit(faulty):
    with pytest.raises(InputError, match=r"model.stan, line 13: .*index 4 out of"):
        faulty(4)


def test_so_does_one_that_only_a_rare_draw_reaches(faulty):
    problem = faulty(2)
    assert np.isfinite(problem.model.log_density(at(0, 3))[0]).all()
    with pytest.raises(ProgramError, match=r"model.stan, line 11: .*out of range"):
        problem.model.log_density(at(0, 4))
    with pytest.raises(ProgramError, match=r"model.stan, line 11: .*out of range"):
        sampled(problem)


def test_and_one_in_generated_quantities(faulty):
    with pytest.raises(ProgramError, match=r"model.stan, line 20: .*index 3 out of"):
        faulty(6).model.outputs(at(0, 2), 0)


def test_a_rejection_is_shown_and_stops_nothing(faulty):
    problem = faulty(3)
    assert problem.model.objection(at(0)[0]) is None
    assert "model.stan, line 12: a of 2 is not supported" in problem.model.objection(at(2)[0])
    assert np.isnan(problem.model.log_density(at(2, 0))[0]).tolist() == [True, False]
    assert problem.engine.rejections == []
    assert sampled(problem).stats[..., DIVERGING].any()
    (rejection,) = problem.engine.rejections
    assert "is not supported" in rejection


def test_failing_generated_quantities_blank_only_themselves(faulty):
    problem, a = faulty(5), np.linspace(-1, 1, 300)
    found = as_variables(*problem.model.outputs(at(*a), 0))
    np.testing.assert_allclose([found["a"], found["b"], found["twice"]], [a, a + 0.5, 2 * a])
    np.testing.assert_allclose(found["P"], 1 / 3)
    np.testing.assert_array_equal(np.isnan(found["n"]), a < 0)
    np.testing.assert_array_equal(found["first"][a > 0], a[a > 0])
    assert problem.engine.printed == []
    (complaint,) = problem.engine.complaints
    assert "model.stan, line 19: poisson_rng: Rate parameter is -" in complaint


def test_partial_initial_values(faulty):
    problem, P = faulty(0), [[0.7, 0.2, 0.1], [0.25, 0.25, 0.5]]
    starts = initial_points(problem, {"a": 50, "P": P}, 4, [])
    found = as_variables(*problem.model.outputs(starts, 0))
    np.testing.assert_allclose(found["a"], 50)
    np.testing.assert_allclose(found["P"], [P] * 4)
    assert len(set(found["b"])) == 4
    assert (np.abs(found["b"] - 50.5) < 0.5).all()


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ({"a": 0, "b": 0}, "b"),
        ({"a": 0, "b": 7, "P": np.full((2, 3), 1 / 3)}, "b"),
        ({"P": np.full((2, 3), 0.5)}, "P"),
        ({"a": 2, "b": 2.5}, "a"),
    ],
    ids=["on a bound", "past a bound", "not stochastic", "rejected"],
)
def test_a_refused_initial_value_is_named(faulty, values, name):
    with pytest.raises(InputError, match=f"cannot start from this value of {name}\\."):
        initial_points(faulty(3), values, 1, [])


def test_prints_are_shown_and_no_file_is_touched(faulty, tmp_path, monkeypatch):
    (scratch := tmp_path / "a,b").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "profile.csv").write_text("mine")
    problem = faulty(7)
    problem.model.outputs(at(0), 0)
    assert problem.engine.printed == ["hello", "mode = 0"]
    assert (tmp_path / "profile.csv").read_text() == "mine"


def test_initial_values_beside_empty_and_nested_parameters(write):
    model = write("""parameters {
      matrix[0, 2] m; array[2] vector[0] v; array[2] column_stochastic_matrix[3, 2] P; real a;
    }""")
    problem = loaded(model)[0]
    P = np.random.default_rng(0).dirichlet([2, 2, 2], size=(2, 2)).swapaxes(1, 2)
    for name, value in (("P", P), ("a", 7)):
        starts = initial_points(problem, {name: value}, 1, [])
        np.testing.assert_allclose(as_variables(*problem.model.outputs(starts, 0))[name][0], value)


@pytest.mark.parametrize(
    "declaration", ["vector[K - 1]", "simplex[K]", "cholesky_factor_cov[K + 1, 2]"]
)
def test_an_impossible_size_is_named(write, declaration):
    with pytest.raises(InputError, match="weights has the size"):
        loaded(
            write(f"data {{ int K; }} parameters {{ real a; {declaration} weights; }}"), {"K": 0}
        )


def test_sizes_that_differ_are_the_programs_fault(write):
    with pytest.raises(InputError, match=r"line 2: Plus: the sizes do not match. Stan stops"):
        loaded(write("parameters { vector[2] a; }\nmodel { target += sum(a + [1, 2, 3]'); }"))


def test_the_line_is_found_inside_a_loop(write):
    model = write("""data { array[3] int g; }
    parameters { vector[2] a; }
    model {
      int at = 1;
      vector[3] mu;
      for (n in 1:3) {
        a[1] ~ std_normal();
        mu[n] = a[g[at]];
        at += 1;
      }
      mu ~ std_normal();
    }""")
    with pytest.raises(InputError, match=r"model.stan, line 8: .*index 5 out of"):
        loaded(model, {"g": [1, 2, 5]})


@pytest.mark.parametrize(
    "statement",
    [
        "target += inv_inc_beta(v, 2, 0.3);",
        "target += get_real(fft([v, 1]')[1]);",
        "target += " + "-v * v" * 600 + ";",
    ],
    ids=["function", "complex", "long"],
)
def test_a_limit_of_the_engine_is_not_blamed_on_the_data(write, statement):
    model = write(f"parameters {{ real<lower=0> v; }}\nmodel {{ v ~ gamma(2, 1);\n{statement} }}")
    with pytest.raises(InputError, match=r"line 3: the embedded engine cannot run.*cmdstan"):
        loaded(model)


def test_a_limit_that_shows_only_at_run_time_is_refused(write):
    model = write("""functions {
      vector slope(real t, vector x, real k) { return -k * x; }
      real height(real t, real tc, array[] real k, array[] real xr, array[] int xi) {
        return ode_rk45(slope, [2.0]', 0, {t}, k[1])[1, 1];
      }
    }
    parameters { real<lower=1, upper=2> k; }
    generated quantities { real area = integrate_1d(height, 1, 3, {k}, {0.0}, {0}, 1e-3); }""")
    with pytest.raises(InputError, match=r"line 8: the embedded engine cannot run.*ode_rk45"):
        aestan.fit(model, seed=1, draws=100)


def test_generated_quantities_that_the_engine_lacks_are_left_out(write):
    model = write("""parameters { real a; }
    transformed parameters { real twice = 2 * a; }
    model { a ~ normal(3, 1); }
    generated quantities {
      vector[2] lacked;
      vector[2] kept;
      for (i in 1:2) {
        lacked[i] = get_real(fft([a, i]')[1]);
        kept[i] = a + i;
      }
      real total = sum(lacked);
      real last = kept[2] + 1;
    }""")
    problem, starts = loaded(model)
    names, values = problem.model.outputs(starts, 0)
    assert names == ["a", "twice", "kept.1", "kept.2", "last"]
    np.testing.assert_allclose(values, starts * [1, 2, 1, 1, 1] + [0, 0, 1, 2, 3])
    (complaint,) = problem.engine.complaints
    assert "no lacked, total." in complaint
    assert "line 8: the embedded engine cannot run" in complaint
    assert matches(chains(aestan.fit(model, seed=1), "last"), 6, 1)


def test_a_fit_is_refused_if_nothing_would_be_left(write):
    with pytest.raises(InputError, match="cannot run complex numbers"):
        loaded(write("generated quantities { complex_vector[2] c = fft([1, 2]'); }"))


def test_an_emitted_line_is_traced_to_the_users(write):
    parent = read_source(write("model { x ~ a();\n  y ~ b();\n  y ~ b();\n}"))
    emitted = Source("\n\nz = 1;\nx ~ a();\ny ~ b();\ny ~ b();", parent=parent)
    places = [emitted.where(line).split("model.stan, ")[1] for line in range(3, 7)]
    assert places == ["at `z = 1;`", "line 1", "line 2", "line 3"]
