"""`explain` names what is slow, and has nothing left to say once its advice is taken."""

import numpy as np
import pytest
from support import as_json, run

import aestan
from aestan.diagnostics.priors import Priors
from aestan.inputs.problem import read_program

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

BRIEF = {"method": "stan", "draws": 300, "warmup": 300, "seed": 1, "cores": 1}
GROUPS = """data { vector[20] y; real error; }
parameters { real mu; real<lower=0> tau; vector[20] effect; }
model { tau ~ lognormal(0, 0.7); %s }"""
CENTRED = GROUPS % "effect ~ normal(mu, tau); y ~ normal(effect, error);"
NON_CENTRED = GROUPS % "effect ~ std_normal(); y ~ normal(mu + tau * effect, error);"
Y = np.linspace(-2, 2, 20)
REGRESSION = """data { matrix[40, 3] X; vector[40] y; }
parameters { vector[3] b; }
model { b ~ normal(0, 1); y ~ normal(X * b, 0.1); }"""


def explained(fit, *data):
    return " ".join(fit.explain(*data).split())


def test_weak_data_call_for_non_centring():
    data = {"y": Y, "error": 30}
    text = explained(aestan.fit(CENTRED, data, **BRIEF))
    assert "tau makes a funnel for effect" in text
    assert "Non-centre `effect ~ normal(mu, tau)`" in text
    assert explained(aestan.fit(NON_CENTRED, data, **BRIEF)).startswith("No funnel or ridge")


def test_strong_data_call_for_centring():
    data = {"y": Y, "error": 0.1}
    text = explained(aestan.fit(NON_CENTRED, data, **BRIEF | {"draws": 1000}))
    assert "ridge runs along tau and effect" in text
    assert "Centre effect" in text
    assert "ridge runs along mu and effect" in text
    assert explained(aestan.fit(CENTRED, data, **BRIEF)).startswith("No funnel or ridge")


@pytest.fixture(scope="module")
def collinear(tmp_path_factory):
    """The fit's file, whose data came from Python, and those data."""
    X = np.random.default_rng(0).normal(size=(40, 3))
    X[:, 2] = X[:, 0] + 0.1 * X[:, 2]
    data, path = {"X": X, "y": X[:, 1]}, tmp_path_factory.mktemp("explain") / "fit.nc"
    labels = {"coords": {"term": ["height", "age", "reach"]}, "dims": {"b": ["term"]}}
    aestan.fit(REGRESSION, data, seed=1, cores=1, output=path, **labels)
    return path, data


def test_collinear_values_are_named_with_their_true_ratio(collinear):
    path, data = collinear
    text = explained(aestan.load(path), data)
    assert "1. A ridge runs along b[height] and b[reach]:" in text
    assert "QR" in text
    assert "b[age]" not in text
    precision = data["X"].T @ data["X"] / 0.01 + np.eye(3)
    ratio = np.sqrt(precision[0, 0] * np.linalg.inv(precision)[0, 0])
    assert float(text.split("ranges ")[1].split()[0]) == pytest.approx(ratio, rel=0.3)


def test_the_command(collinear, write):
    path, data = collinear
    done = run("explain", path, "--data", write(as_json(data), "data.json"))
    assert (done.returncode, done.stdout) == (0, aestan.load(path).explain(data) + "\n")


def test_it_needs_the_data_that_were_fitted(collinear):
    path, data = collinear
    with pytest.raises(aestan.InputError, match="as `data`"):
        aestan.load(path).explain()
    with pytest.raises(aestan.InputError, match="fitted to other data"):
        aestan.load(path).explain(data | {"y": data["y"] + 1})
    with pytest.raises(aestan.InputError, match="was generated from"):
        aestan.generate_quantities(path, data=data).explain()
    with pytest.raises(aestan.InputError, match="has 80 draws"):
        aestan.fit(REGRESSION, data, **BRIEF | {"draws": 20}).explain()


def test_constrained_types_are_taken_back_to_their_draws():
    code = """parameters { row_stochastic_matrix[2, 3] P; simplex[3] p; matrix[2, 2] m; }
    model { 500 ~ binomial(1000, P[1, 1]); to_vector(m) ~ normal(p[1], 1); }"""
    assert "1. A ridge runs along P:" in explained(aestan.fit(code, **BRIEF))


def test_priors_are_read_in_their_usual_forms():
    priors = Priors(
        read_program("""
        parameters {
          real mu; real log_sd; vector<lower=0>[2] sd; matrix[2, 5] z; vector[5] b; vector[5] u;
          vector<multiplier=exp(log_sd)>[5] v;
        }
        transformed parameters { matrix[2, 5] r = diag_pre_multiply(sd, z); }
        model {
          real scale = exp(log_sd);
          target += std_normal_lpdf(to_vector(z)) + student_t_lupdf(u | 3, mu, scale);
          b ~ normal(0, 1); v ~ normal(0, scale); 1 ~ poisson_log(mu + 2 * b);
        }""")
    )
    assert [priors.scaled_by(name) for name in "zbuv"] == [{"sd"}, set(), set(), {"log_sd"}]
    assert [priors.centred_on(name) for name in "zbuv"] == [set(), set(), {"mu", "log_sd"}, set()]
    assert priors.statement("u") == "student_t_lupdf(u | 3, mu, scale)"
