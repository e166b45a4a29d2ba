"""Random numbers and densities that the embedded engine is supplied with, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from aestan.common.errors import AestanError, InputError
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.payload import Payload
from aestan.stan.columns import as_variables
from aestan.stan.program import Program
from aestan.stan.source import Source

DRAWS = 4000
# By the Dvoretzky-Kiefer-Wolfowitz inequality, a right cdf is this far off once in 10^7 samples.
GAP = np.sqrt(np.log(2e7) / (2 * DRAWS))
SCALE = np.array([[2, 0.6, -0.5], [0.6, 1, 0.2], [-0.5, 0.2, 3]])
ROOT = np.linalg.cholesky(SCALE)

# Each call, and its distribution. x is a parameter at zero, so that nothing is a constant.
FAMILIES = {
    "beta_proportion_rng(0.3, 4)": stats.beta(1.2, 2.8),
    "exp_mod_normal_rng(1, 2, 0.25)": stats.exponnorm(2, 1, 2),
    "frechet_rng(3, 2)": stats.invweibull(3, scale=2),
    "inv_chi_square_rng(5)": stats.invgamma(2.5, scale=0.5),
    "scaled_inv_chi_square_rng(5, 2)": stats.invgamma(2.5, scale=10),
    "loglogistic_rng(2, 3)": stats.fisk(3, scale=2),
    "pareto_rng(2, 3)": stats.pareto(3, scale=2),
    "pareto_type_2_rng(-1, 2, 3)": stats.lomax(3, -1, 2),
    "rayleigh_rng(2)": stats.rayleigh(scale=2),
    "skew_double_exponential_rng(1, 2, 0.2)": stats.laplace_asymmetric(0.5, 1, 2.5),
    "skew_normal_rng(1, 2, -3)": stats.skewnorm(-3, 1, 2),
    "von_mises_rng(1, 0.8)": stats.vonmises(0.8, 1),
    "von_mises_rng(-1, 1.1)": stats.vonmises(1.1, 2 * np.pi - 1),
    "von_mises_rng(2, 400)": stats.vonmises(400, 2),
    "neg_binomial_rng(2.5, 0.25)": stats.nbinom(2.5, 0.2),
    "beta_neg_binomial_rng(3, 6, 4)": stats.betanbinom(3, 6, 4),
    "yule_simon_rng(3)": stats.yulesimon(3),
    "discrete_range_rng(-2, 3)": stats.randint(-2, 4),
    "hypergeometric_rng(4, 9, 5)": stats.hypergeom(14, 9, 4),
    "hypergeometric_rng(11, 3, 12)": stats.hypergeom(15, 3, 11),
}


def load(text):
    return EmbeddedEngine().load(Program(Source(text)), Payload("no data"), 1)


def generated(statements, count=DRAWS):
    model = load(f"parameters {{ real x; }} generated quantities {{ {statements}; }}")
    found = as_variables(*model.outputs(np.zeros((count, 1)), 0))
    return found, " ".join(model.engine.complaints)


def drawn(kind, call):
    return generated(f"{kind} drawn = {call}")[0]["drawn"]


def follows(draws, law):
    places = np.quantile(draws, np.linspace(0, 1, 100), method="lower")
    return np.abs((draws[:, None] <= places).mean(0) - law.cdf(places)).max() < GAP


@pytest.mark.parametrize("call", FAMILIES)
def test_a_draw_has_its_distribution(call):
    name, _, arguments = call.partition("(")
    first = "(x > 1) + " if name.startswith(("discrete", "hyper")) else "x + "
    draws = drawn("real", f"{name}({first}{arguments}")
    assert follows(draws, FAMILIES[call])
    assert not any(follows(draws, law) for other, law in FAMILIES.items() if other != call)


def test_each_element_has_its_own_arguments_and_randomness():
    found, _ = generated("""
        array[2] real a = skew_normal_rng([x, 5]', 2, {-3, 4});
        array[2] real b = pareto_type_2_rng(x, [2, 2], {3.0, 3.0});
        array[2] real c = rayleigh_rng({1, 3});
        array[2] int d = neg_binomial_rng({2.5, 7}, [0.5, 1]');
        array[2] int e = discrete_range_rng(0, {1, 9});
        array[2] int f = bernoulli_logit_glm_rng([[1, 2], [0, -1]], [x, 0.2]', [0.3, 0.5]');
        array[1] int g = bernoulli_logit_glm_rng([1, 2], [x]', [0.3, 0.5]');
        array[0] real none = frechet_rng(rep_vector(1, 0), 2)
    """)
    chances = special.expit([1.3, -0.3])
    laws = {
        "a": [stats.skewnorm(-3, 0, 2), stats.skewnorm(4, 5, 2)],
        "b": [stats.lomax(3, 0, 2)] * 2,
        "c": [stats.rayleigh(), stats.rayleigh(scale=3)],
        "d": [stats.nbinom(2.5, 1 / 3), stats.nbinom(7, 0.5)],
        "e": [stats.randint(0, 2), stats.randint(0, 10)],
        "f": map(stats.bernoulli, chances),
        "g": [stats.bernoulli(chances[0])],
    }
    for name, own in laws.items():
        assert all(follows(*pair) for pair in zip(found[name].T, own, strict=True)), name
    assert abs(stats.spearmanr(*found["b"].T)[0]) < 5.5 / DRAWS**0.5


def test_transformed_data_can_draw():
    model = load(f"""
        transformed data {{
          array[{DRAWS}] real a = von_mises_rng(1, rep_vector(2, {DRAWS}));
          array[{DRAWS}] int b = yule_simon_rng(rep_array(3, {DRAWS}));
        }}
        parameters {{ real x; }}
        generated quantities {{ array[2, {DRAWS}] real both = {{a, b}}; }}
    """)
    a, b = as_variables(*model.outputs(np.zeros((1, 1)), 0))["both"][0]
    assert follows(a, stats.vonmises(2, 1))
    assert follows(b, stats.yulesimon(3))


@pytest.mark.parametrize(("form", "scale"), [("", SCALE), ("_cholesky", ROOT)])
@pytest.mark.parametrize(
    ("start", "distance"),
    [("multi_normal{}_rng(", stats.chi2(3)), ("multi_student_t{}_rng(2, ", stats.f(3, 2, scale=3))],
)
def test_vectors_lie_at_their_distance_from_each_mean(form, scale, start, distance):
    call = f"{start.format(form)}{{}}, {scale.tolist()})".format
    found, _ = generated(f"""
        vector[3] one = {call("[x, 1, 2]")};
        array[2] vector[3] rows_ = {call("{[x, 1, 2], [7, 8, 9]}")};
        array[1] vector[3] columns = {call("{[x, 1, 2]'}")}
    """)
    offsets = [found["one"], found["columns"][:, 0], found["rows_"][:, 0], found["rows_"][:, 1] - 7]
    for offset in offsets:
        white = np.linalg.solve(ROOT, (offset - [0, 1, 2]).T)
        assert follows((white**2).sum(0), distance)


@pytest.mark.parametrize("name", ["wishart", "inv_wishart"])
def test_cholesky_factors_are_those_of_wishart_draws(name):
    factors = drawn("matrix[3, 3]", f"{name}_cholesky_rng(x + 3.5, {ROOT.tolist()})")
    assert not np.triu(factors, 1).any()
    assert (np.diagonal(factors, axis1=1, axis2=2) > 0).all()
    draws, scale = factors @ factors.mT, SCALE
    if name == "inv_wishart":
        draws, scale = np.linalg.inv(draws), np.linalg.inv(SCALE)
    for way in [*np.eye(3), np.array([1, -2, 1])]:
        ratios = way @ draws @ way / (way @ scale @ way)
        assert follows(ratios, stats.chi2(3.5))
        assert not follows(ratios, stats.chi2(2.5))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("pareto_rng(x, 1)", "pareto_rng: y_min is 0, but must be positive and finite"),
        ("rayleigh_rng([1, 1 / x])[1]", "sigma is inf"),
        ("skew_normal_rng(0, 1, x / x)", "but must be finite"),
        ("beta_proportion_rng(x + 1, 2)", "mu is 1, but must be in (0, 1)"),
        ("von_mises_rng(0, x - 1)", "kappa is -1"),
        ("discrete_range_rng(2, x > 1)", "below the lower"),
        ("hypergeometric_rng(9 + (x > 1), 4, 4)", "at most the population"),
        ("multi_student_t_rng(x, [0]', [[1]])[1]", "nu must be positive"),
        ("wishart_cholesky_rng(3, [[1, x == 0], [0, 1]])[1, 1]", "not a Cholesky factor"),
        ("inv_wishart_cholesky_rng(x + 1, [[1, 0], [0, 1]])[1, 1]", "must be over 1"),
    ],
)
def test_arguments_are_checked(call, words):
    found, complaints = generated(f"real drawn = 0; if (x == 0) drawn = {call}", 1)
    assert np.isnan(found["drawn"]).all()
    assert words in complaints


def test_unequal_sizes_are_an_error():
    with pytest.raises(AestanError, match="sizes must match"):
        generated("array[2] real drawn = pareto_rng([1, x + 1]', {2.0})")


def test_a_complex_form_is_refused_as_the_engines_limit():
    with pytest.raises(InputError, match="embedded engine cannot run"):
        load("parameters { real x; } model { target += abs(trace([[to_complex(x, 1)]])); }")


Y = np.array([[0.3, -1, 2, 0.5], [1, 0.2, -0.7, 1.5]])
F = np.array([[1, 0.5], [0, -1], [0.3, 2]])
G = np.array([[0.9, 0.2, 0], [-0.1, 0.5, 0.3], [0, 0.4, -0.6]])


def joint_normal(V, W, m0):
    """All the observations at once, as a linear map of the first state and each step's noise."""
    times = range(1, Y.shape[1] + 1)
    paths = np.block(
        [
            [F.T @ np.linalg.matrix_power(G, abs(t - s)) * (s <= t) for s in [0, *times]]
            for t in times
        ]
    )
    shocks = np.kron(np.eye(len(times) + 1), W)
    shocks[:3, :3] = SCALE
    covariance = paths @ shocks @ paths.T + np.kron(np.eye(len(times)), V)
    return stats.multivariate_normal(paths[:, :3] @ m0, covariance).logpdf(Y.T.ravel())


@pytest.mark.parametrize(
    ("statement", "noise"),
    [
        ("target += gaussian_dlm_obs_lpdf({} | {}, {}, [[v, 0.3], [0.3, 1]], {});", 0.3),
        ("{} ~ gaussian_dlm_obs({}, {}, [v, 1]', {});", 0),
    ],
)
def test_a_dynamic_linear_model_is_a_joint_normal(statement, noise):
    rest = f"diag_matrix([w, 0, 1]'), [m, 1, 2]', {SCALE.tolist()}"
    body = statement.format(Y.tolist(), F.tolist(), G.tolist(), rest)
    model = load(f"parameters {{ real v, w, m; }} model {{ {body} }}")

    def exact(v, w, m):
        return joint_normal([[v, noise], [noise, 1]], np.diag([w, 0, 1]), [m, 1, 2])

    point = np.array([0.7, 0.4, -1])
    density, gradient = model.log_density(np.array([point, [-0.01, 1, 0], [1, -0.01, 0]]))
    assert density[0] == pytest.approx(exact(*point), rel=1e-10)
    slopes = [(exact(*point + step) - exact(*point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert gradient[0] == pytest.approx(slopes, rel=1e-5)
    assert np.isnan(density[1:]).all()
