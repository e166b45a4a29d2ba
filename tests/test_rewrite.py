"""Emitted programs have the original's density, and the check of that can fail."""

from dataclasses import replace

import numpy as np
import pytest
from support import LINEAR, assert_stan_is_numpy, chains, linear_problem, loaded, matches

import aestan
from aestan import InputError
from aestan.autoencoder.misfit import Coordinates
from aestan.sampling import target as targets
from aestan.sampling.decoder import decoder_for
from aestan.sampling.target import BadRewrite, Target, find_target
from aestan.stan.columns import as_variables
from aestan.stan.emit import emit_for_export

KINDS = [
    "real<lower=2>",
    "real<upper=first>",
    "real<lower=first, upper=first + 2>",
    "real<multiplier=exp(first)>",
    "vector<offset=[1, 2]', multiplier=3>[K - 1]",
    "row_vector<lower=0>[K]",
    "matrix<upper=1>[2, K]",
    "array[K] real<lower={1.0, 2, 3}>",
    "array[2, K] real<lower=0, upper=5>",
    "array[2] vector<lower=first>[K]",
    "array[2] matrix[2, K]",
    "array[2] simplex[K]",
    "ordered[K]",
    "positive_ordered[K]",
    "unit_vector[K]",
    "sum_to_zero_vector[K]",
    "sum_to_zero_matrix[K, 4]",
    "corr_matrix[K]",
    "cov_matrix[K]",
    "cholesky_factor_corr[K]",
    "cholesky_factor_cov[K]",
    "cholesky_factor_cov[K, 2]",
    "column_stochastic_matrix[K, 2]",
    "row_stochastic_matrix[2, K]",
]
ONLY_CMDSTAN = """
data { array[2] tuple(int, vector[2]) given; complex shift; }
parameters { array[2] tuple(real<lower=0>, simplex[2]) t; complex_matrix[2, 1] m; complex c; }
model {
  for (i in 1:2) {
    t[i].1 ~ gamma(4 * given[i].1, 2);
    get_real(m[i, 1]) ~ normal(given[i].2[1], 1);
    get_imag(m[i, 1]) ~ normal(given[i].2[2], 2);
  }
  get_real(c - shift) ~ std_normal();
  get_imag(c - shift) ~ std_normal();
}
"""
TUPLES = {"given": [(1, [1, 2]), {"1": 4, "2": [3, 4]}], "shift": 5 - 6j}


def every_kind():
    """Each value has a weight of its own in the density, so that no reordering goes unseen."""
    declarations, terms = [], []
    for n, kind in enumerate(KINDS):
        declarations.append(f"{kind} p{n};")
        nested = kind.startswith("array") and not kind.startswith("array[K]")
        for part, name in enumerate([f"p{n}[1]", f"p{n}[2]"] if nested else [f"p{n}"]):
            flat = f"[{name}]'" if kind.startswith("real") else f"to_vector({name})"
            terms.append(f"target += weighed({flat}, {n + part / 2 + 1});")
    return f"""
    functions {{ real weighed(vector v, real a) {{ return sum(sin(cumulative_sum(v) + a)); }} }}
    transformed data {{ int K = 3; }}
    parameters {{ real first; vector<lower=0>[0] nothing; {" ".join(declarations)} }}
    model {{ {" ".join(terms)} }}"""


def random_coordinates(points, rank=3):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(points.shape[1], rank)))[0]
    return Coordinates(
        points[0], rng.uniform(0.5, 2, points.shape[1]), axes, rng.uniform(0.5, 2, rank)
    )


def assert_same_density(target, stack, points):
    z = stack.encode(points)
    program = target.load(stack, z)
    assert_stan_is_numpy(program, z)
    return program


def test_every_constraint(write, engine):
    problem, starts = loaded(write(every_kind()), engine=engine)
    assert_same_density(
        Target(problem, starts.shape[1]), random_coordinates(starts).whole(), starts
    )


def test_stochastic_matrices_and_jacobian_statements(write, engine):
    model = write("""
    functions { real positive_jacobian(real x) { jacobian += x; return exp(x); } }
    parameters { real u; column_stochastic_matrix[3, 2] s; vector[2] v; }
    transformed parameters { real a = positive_jacobian(u); vector[2] b = exp(v); jacobian += v; }
    model { a ~ gamma(9, 3); b ~ gamma(16, 2); }""")
    fit = aestan.fit(model, engine=engine, seed=1)
    assert set(fit.stan_variables()) == {"u", "s", "v", "a", "b"}
    assert matches(chains(fit, "a"), 3, 1)
    assert matches(chains(fit, "b"), 8, 2)
    assert matches(chains(fit, "s"), 1 / 3, np.sqrt(1 / 18))


def test_tuples_and_complex_numbers(write, cmdstan):
    fit = aestan.fit(write(ONLY_CMDSTAN), TUPLES, seed=1, output=write("", "fit.nc"))
    assert matches(chains(fit, "t.1"), [2, 8], [1, 2])
    assert matches(chains(fit, "m"), [[[1, 2]], [[3, 4]]], [1, 2])
    assert matches(chains(aestan.load(fit._path), "c"), [5, -6], 1)


@pytest.mark.parametrize(
    ("model", "feature"),
    [
        (ONLY_CMDSTAN, "tuples"),
        ("parameters { complex c; }", "complex numbers"),
    ],
    ids=range(2),
)
def test_the_embedded_engine_names_what_it_lacks(write, model, feature):
    with pytest.raises(InputError, match=f'cannot run {feature}.*`engine="cmdstan"`'):
        aestan.fit(write(model), TUPLES, engine="embedded")


def regression(model, transformed="", declared=""):
    return f"""
    functions {{
      real part_lpdf(array[] real y, int from, int to, data matrix M, real s, vector v) {{
        return normal_id_glm_lpdf(to_vector(y) | M[from:to], 0, v, s);
      }}
      vector fitted(vector v, matrix M) {{ return M * v / 2; }}
      vector leaky(vector v, matrix M) {{ return M * v + v[1]; }}
      vector nosy(vector v, matrix M) {{ return M * v + M[1, 1]; }}
    }}
    data {{
      int N; int K; matrix[N, K] X; array[N] row_vector[K] R; array[N] vector[K] C;
      vector[N] y; array[N] int b; vector[K] scales;
    }}
    transformed data {{ matrix[N, K] T = 2 * X - 1; array[N] vector[K] A = C; real four = 4; }}
    parameters {{
      real alpha; real<lower=0> sigma; vector{declared}[K] other, beta; ordered[2] cuts;
    }}
    transformed parameters {{ {transformed} }}
    model {{ {model} }}"""


def regression_data(rows=6, size=9):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, size))
    data = {"N": rows, "K": size, "X": X, "R": X[::-1], "C": -X, "scales": rng.uniform(1, 2, size)}
    return data | {"y": rng.normal(size=rows), "b": rng.integers(1, 3, size=rows)}


PRIOR = "beta ~ normal(0, 2);"
LIKELIHOOD = "y ~ normal(X * beta, sigma);"
SUMMED = "real lprior = 0; lprior += normal_lpdf(beta | 0, 3);"
FOLDED = [
    (PRIOR + "y ~ student_t(3, alpha + X * beta, sigma);", ""),
    (PRIOR + "y ~ normal(mu, sigma);", "vector[N] mu = alpha - T * beta;"),
    (PRIOR + "y ~ normal(mu, 1);", "vector[N] mu; for (n in 1:N) mu[n] = row(X, n) * beta;"),
    (PRIOR + "for (n in 1:N) y[n] ~ normal(X[n] * beta + X[n, :] * beta, 1);", ""),
    (PRIOR + "for (n in 1:N) y[n] ~ normal(R[n] * beta + beta' * A[n], 1);", ""),
    (PRIOR + "for (n in 1:N) b[n] ~ poisson_log(dot_product(beta, C[n]) / 9);", ""),
    (PRIOR + "y[2:4] ~ normal(X[2:4] * beta, 1);", ""),
    (PRIOR + "y ~ normal_id_glm(X, alpha, beta, sigma);", ""),
    (PRIOR + "target += poisson_log_glm_lpmf(b | X, alpha - 9, beta);", ""),
    (PRIOR + "b ~ neg_binomial_2_log_glm(X, alpha, beta, sigma);", ""),
    (PRIOR + "b ~ binomial_logit_glm(rep_array(3, N), X, alpha, beta);", ""),
    (PRIOR + "b ~ ordered_logistic_glm(X, beta, cuts);", ""),
    (PRIOR + "rep_array(1, N) ~ bernoulli_logit_glm(T, alpha, beta);", ""),
    ("beta ~ std_normal();" + LIKELIHOOD, ""),
    ("beta ~ normal(scales - 1, four * scales);" + LIKELIHOOD, ""),
    ("beta ~ normal(1, 2 * sigma);" + LIKELIHOOD, ""),
    ("for (k in 1:K) { beta[k] ~ normal(-1, four); }" + LIKELIHOOD, ""),
    ("target += lprior;" + LIKELIHOOD, SUMMED),
    ("target += normal_lpdf(beta | 0, 3) - 2 * cauchy_lccdf(0 | 0, sigma);" + LIKELIHOOD, ""),
    (
        "target += (lprior + normal_lpdf(y | X * beta, 1));",
        "real lprior = normal_lpdf(beta | 0, 3);",
    ),
    (LIKELIHOOD, ""),
    (PRIOR + "y ~ normal(X * (beta .* scales), 1);", ""),
    (PRIOR + "y ~ normal(X * (sigma * beta ./ scales / four), 1);", ""),
    (PRIOR + "y ~ normal_id_glm(X, alpha, beta * sigma, 1);", ""),
    (PRIOR + "y ~ normal(1 - X * w, 1);", "vector[K] w = sigma * beta;"),
    (PRIOR + "for (n in 1:N) y[n] ~ normal(R[n] * w, 1);", "vector[K] w; w = scales .* beta * 3;"),
    (PRIOR + "vector[K] v = w / sigma; y ~ normal(X * v, 1);", "vector[K] w = exp(alpha) * beta;"),
    (PRIOR + "y ~ normal(fitted(sigma * beta, X), 1);", ""),
    (PRIOR + "target += reduce_sum(part_lupdf, to_array_1d(y), 1, T, sigma, beta);", ""),
]
ONLY_IN_SLICES = [
    "for (k in 1:K) beta[k] ~ student_t(3, 0, scales[k]);" + LIKELIHOOD,
    PRIOR + LIKELIHOOD + "y ~ normal(X * (beta .* scales), 1);",
    PRIOR + LIKELIHOOD + "y ~ normal(X * (beta .* other), 1);",
    PRIOR + LIKELIHOOD + "y ~ normal(X * (beta * sum(beta)), 1);",
    PRIOR + LIKELIHOOD + "y ~ normal(leaky(beta, X), 1);",
    PRIOR + LIKELIHOOD + "y ~ normal(nosy(beta, X), 1);",
    PRIOR + "vector[K] w = 2 * beta; y ~ normal(X * w + w[1], 1);",
    PRIOR + LIKELIHOOD + "vector[K] w = 2 * beta; w[1] = 0; y ~ normal(X * w, 1);",
    PRIOR + LIKELIHOOD + "real s = sigma; vector[K] w = s * beta; s = 2; y ~ normal(X * w, s);",
    "beta ~ double_exponential(0, 1);" + LIKELIHOOD,
    "beta ~ normal(alpha, 1);" + LIKELIHOOD,
    PRIOR + "beta[2:K] ~ normal(beta[1:(K - 1)], 1);" + LIKELIHOOD,
    "if (alpha > 0) beta ~ normal(0, 1);" + LIKELIHOOD,
    "for (k in 2:K) beta[k] ~ normal(0, 1);" + LIKELIHOOD,
    *(
        statements + LIKELIHOOD
        for statements in (
            "target += four * normal_lpdf(beta | 0, 1);",
            "target += 1 - normal_lpdf(beta | 0, 9);",
            "target += normal_lpdf(beta | 0, 1) + y;",
            "target += log_mix(0.5, normal_lpdf(beta | 0, 1), -50);",
            PRIOR + "target += target();",
            SUMMED,
            SUMMED + "target += lprior; target += lprior;",
            SUMMED + "lprior *= 2; target += lprior;",
            SUMMED + "lprior = 0; target += lprior;",
            SUMMED + "if (N > 99) target += lprior;",
            SUMMED + "for (n in 1:2) target += lprior;",
            "real lprior = 0; target += lprior; lprior += normal_lpdf(beta | 0, 3);",
            "vector[2] both = zeros_vector(2); both += normal_lpdf(beta | 0, 3); target += both;",
        )
    ),
]


@pytest.mark.parametrize(("model", "transformed"), FOLDED + [(m, "") for m in ONLY_IN_SLICES])
def test_regressions_fold_as_people_write_them(write, model, transformed):
    problem, starts = loaded(write(regression(model, transformed)), regression_data(40, 30))
    target = find_target(problem, starts.shape[1], None)
    assert target.regression.coefficients == "beta"
    assert (target.regression.scale is None) == (model in ONLY_IN_SLICES)
    points = target.reduction.encode(starts)
    stack = target.turned(random_coordinates(points).slice(), 3)
    assert "ae_folded_" in assert_same_density(target, stack, points).program.text


@pytest.mark.parametrize(
    ("multiplier", "prior", "dropped"),
    [
        ("sigma", "beta ~ normal(0, sigma);", 3),
        ("scales", "beta ~ normal(0, scales);", 3),
        ("sigma", "beta ~ normal(0, 1);", 0),
        ("sigma", "", 0),
    ],
)
def test_a_declared_multiplier_folds(write, multiplier, prior, dropped):
    model = regression(prior + LIKELIHOOD, declared=f"<offset=0, multiplier={multiplier}>")
    problem, starts = loaded(write(model), regression_data())
    target = find_target(problem, starts.shape[1], None)
    assert target.parameters - target.dimension == dropped
    points = target.reduction.encode(starts)
    stack = target.turned(random_coordinates(points, 2).slice(), 2)
    assert "ae_folded_" in assert_same_density(target, stack, points).program.text


@pytest.mark.parametrize(
    ("prior", "turns"),
    [("", True), ("beta ~ cauchy(0, 2);", True), ("beta ~ cauchy(0, exp(other));", False)],
)
def test_a_tall_design_is_made_orthogonal_under_any_fixed_prior(write, prior, turns):
    problem, starts = loaded(write(regression(prior + LIKELIHOOD)), regression_data(40, 9))
    target = find_target(problem, starts.shape[1], None)
    assert (bool(target.reduction), target.dimension) == (turns, target.parameters)
    points = target.reduction.encode(starts)
    assert_same_density(target, random_coordinates(points).whole(), points)


def test_an_exported_fold_gives_back_the_variables_that_it_removed(write):
    model = regression(
        "beta ~ normal(0, sigma); y ~ normal(X * w, 1);",
        "vector[K] w = alpha * beta;",
        "<multiplier=sigma>",
    )
    problem, starts = loaded(write(model), data := regression_data())
    target = find_target(problem, starts.shape[1], None)
    z = target.reduction.encode(starts)
    decoder = decoder_for(problem.program, target.reduction, z.shape[1], target.regression)
    exported, _ = loaded(write(emit_for_export(problem.program, decoder, []), "out.stan"), data)
    names, values = exported.model.outputs(z, 0)
    found = as_variables(names, values[None])
    names, values = problem.model.outputs(target.reduction.decode(z), 0)
    for name, expected in as_variables(names, values[None]).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("prior", "dropped"), [("normal(scales, scales)", 3), ("normal(0, sigma)", 0)]
)
def test_directions_are_dropped_only_under_a_fixed_prior(write, prior, dropped):
    problem, starts = loaded(write(regression(f"beta ~ {prior};" + LIKELIHOOD)), regression_data())
    target = find_target(problem, starts.shape[1], None)
    assert target.parameters - target.dimension == dropped
    points = target.reduction.encode(starts)
    assert_same_density(target, random_coordinates(points).whole(), points)


def test_a_wrong_fold_is_dropped_with_a_note(write, monkeypatch):
    def with_wrong_prior(problem):
        found = find_regression(problem)
        return replace(found, scale=1.01 * found.scale)

    find_regression = targets.find_regression
    monkeypatch.setattr(targets, "find_regression", with_wrong_prior)
    data, mean, sd = linear_problem()
    fit = aestan.fit(write(LINEAR), data, seed=1)
    assert "folded program was dropped" in str(fit)
    assert fit._record.account.folded is None
    assert matches(chains(fit, "beta"), mean, sd)


def test_a_wrong_rewrite_is_caught(write, monkeypatch):
    problem, starts = loaded(
        write("parameters { vector<lower=0>[3] a; } model { a ~ std_normal(); }")
    )
    monkeypatch.setattr("aestan.stan.constraints._bounded", lambda value, _: f"exp({value})")
    with pytest.raises(BadRewrite, match="density differs"):
        Target(problem, 3).load(random_coordinates(starts).whole(), starts)
