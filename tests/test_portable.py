"""What the corpus of test_conformance.py cannot show: random numbers, names, lines, whole fits."""

import numpy as np
import pytest
from scipy import special, stats
from support import matches

import aestan
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.payload import Payload
from aestan.stan.columns import as_variables
from aestan.stan.portable import portable
from aestan.stan.program import Program
from aestan.stan.source import Source

DRAWS = 4000
P = np.array([0.2, 0, 0.5, 0.3])
SCALE = np.array([[2, 0.6], [0.6, 1]])
SPREAD = np.outer(np.diag(SCALE), np.diag(SCALE))
SHAPES = np.array([1, 2, 5]) / 8


def load(text):
    return EmbeddedEngine().load(Program(Source(text)), Payload("no data"), 1)


def generated(declaration, count=DRAWS):
    model = load(f"parameters {{ real x; }} generated quantities {{ {declaration}; }}")
    return as_variables(*model.outputs(np.zeros((count, 1)), 0))["drawn"]


def ordinal(cdf):
    chances = np.diff([0, *cdf(np.array([-1, 0.5]) - 0.3), 1])
    return stats.rv_discrete(values=([1, 2, 3], chances)).stats()


@pytest.mark.parametrize(
    ("kind", "call", "mean", "variance"),
    [
        ("array[4] int", "multinomial_rng([0.2, 0, 0.5, 0.3]', 10)", 10 * P, 10 * P * (1 - P)),
        ("array[2] int", "multinomial_logit_rng(log([1, 3]'), 8)", [2, 6], [1.5, 1.5]),
        (
            "array[3] int",
            "dirichlet_multinomial_rng([1, 2, 5]', 10)",
            10 * SHAPES,
            20 * SHAPES * (1 - SHAPES),
        ),
        ("int", "ordered_logistic_rng(0.3, [-1, 0.5]')", *ordinal(special.expit)),
        ("int", "ordered_probit_rng(0.3, [-1, 0.5]')", *ordinal(special.ndtr)),
        ("matrix[4, 4]", "lkj_corr_rng(4, 1.5)", np.eye(4), (1 - np.eye(4)) / 6),
        (
            "matrix[2, 2]",
            "wishart_rng(5, [[2, 0.6], [0.6, 1]])",
            5 * SCALE,
            5 * (SCALE**2 + SPREAD),
        ),
        (
            "matrix[2, 2]",
            "inv_wishart_rng(30, [[2, 0.6], [0.6, 1]])",
            SCALE / 27,
            stats.invwishart(30, SCALE).var(),
        ),
    ],
    ids=lambda value: value.partition("(")[0] if isinstance(value, str) else "",
)
def test_random_numbers_have_their_moments(kind, call, mean, variance):
    drawn = generated(f"{kind} drawn = {call}").reshape(DRAWS, -1)
    mean, variance = np.ravel(mean), np.ravel(variance)
    varies = variance > 0
    assert np.allclose(drawn[:, ~varies], mean[~varies])
    assert matches(
        drawn[:, varies].reshape(4, DRAWS // 4, -1), mean[varies], variance[varies] ** 0.5
    )


def test_hidden_paths_have_their_joint_distribution():
    density, first = np.array([[0.5, 0.1, 0.9], [0.2, 0.7, 0.3]]), [0.3, 0.7]
    moves = np.array([[0.9, 0.1], [0.4, 0.6]])
    call = f"hmm_latent_rng(log({density.tolist()}), {moves.tolist()}, {first}')"
    counts = np.zeros((2, 2, 2))
    np.add.at(counts, tuple(generated(f"array[3] int drawn = {call}").astype(int).T - 1), 1)
    joint = np.einsum("i,i,j,k,ij,jk->ijk", first, *density.T, moves, moves)
    assert stats.chisquare(counts.ravel(), DRAWS * joint.ravel() / joint.sum()).pvalue > 1e-3


def test_the_users_names_do_not_clash_with_supplied_ones():
    model = load("""
        functions {
          real total(real x) { return x + 1; }
          real ae_total(real x) { return x + 2; }
          real trace(real x) { return x + 3; }
        }
        parameters { array[2] vector[1] y; }
        transformed parameters { real norm1 = total(0) + ae_total(0) + trace(0); jacobian += y; }
        model { target += trace([[norm1]]); }
    """)
    assert model.log_density(np.array([[0.5, 2.0]]))[0] == pytest.approx([8.5])


def test_lines_keep_their_numbers():
    text = """parameters { vector<lower=0>[2] y; }
        transformed parameters { jacobian // of nothing
          += y; }
        model {
          y ~ normal(0, // centre
            trace([[1]]))
            T[0, ];
          if (size(y' * y) == 1) print("the last statement");
        }"""
    lines = portable(Program(Source(text))).text.split("\n")
    assert len(lines) == 9
    assert "the last statement" in lines[7]


def test_a_program_that_needs_nothing_is_untouched():
    program = Program(Source("parameters { real p; } model { target += log_mix(0.5, p, -p); }"))
    assert portable(program) is program


def test_only_functions_that_nothing_reaches_are_dropped():
    text = """functions {
      real inner(real x) { return 2 * x; }
      real spare(real x) { return inner(x); }
      real own_lpdf(real x) { return -inner(x); }
      real own_lcdf(real x) { return log1m_exp(-2 * x); }
      real own_lccdf(real x) { return -2 * x; }
    }
    parameters { real<lower=0> p; } model { p ~ own() T[0.5, ]; }"""
    assert "spare" not in portable(Program(Source(text))).text
    assert load(text).log_density(np.zeros((1, 1)))[0] == pytest.approx([-1])


def test_a_fit_finds_where_the_data_were_cut_off(write):
    model = write("""
        data { vector[12] y; }
        parameters { real<lower=0, upper=min(y)> start; }
        model { y ~ exponential(0.5) T[start, ]; }
    """)
    # The density of start is proportional to exp(12 * 0.5 * start), from 0 to 3.
    fit = aestan.fit(model, {"y": np.linspace(3, 9, 12)}, seed=1, engine="embedded")
    mean, variance = stats.truncexpon(18, scale=1 / 6).stats()
    assert matches(fit.stan_variable("start").reshape(4, -1), 3 - mean, variance**0.5)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("exp_quad", lambda r: np.exp(-(r**2) / 2)),
        ("exponential", lambda r: np.exp(-r)),
        ("matern32", lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        ("matern52", lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)),
    ],
)
def test_each_dimension_has_its_own_length_scale(kernel, formula):
    model = load(f"""
        parameters {{ array[2] real scale; }}
        model {{ target += sum(gp_{kernel}_cov({{[0, 1]', [2, 4]'}}, 3, scale)); }}
    """)

    def exact(scales):
        return 18 * (1 + formula(np.linalg.norm([2, 3] / scales, axis=1)))

    point, step = np.array([[1.5, 4.0]]), 1e-6 * np.eye(2)
    density, gradient = model.log_density(point)
    assert density == pytest.approx(exact(point))
    assert gradient[0] == pytest.approx((exact(point + step) - exact(point - step)) / 2e-6)
