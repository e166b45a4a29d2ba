"""Sampling a regression on some of its rows, against a posterior summed over a grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_expit, log_ndtr
from support import LINEAR, chains, linear_problem, loaded, matches

import aestan
from aestan.inputs.problem import with_cases
from aestan.learning import live_rows, planning
from aestan.sampling import draws

pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


HEAD = "data { int N; matrix[N, 2] X; array[N] int y; } parameters { vector[2] beta; }"
LOGIT = HEAD + "model { y ~ bernoulli_logit_glm(X, 0, beta); beta ~ normal(0, 4); }"
PROBIT = HEAD + (
    "model { for (n in 1:N) target += std_normal_lcdf((2 * y[n] - 1) * (X[n] * beta) / 1.7 | );"
    "beta ~ normal(0, 4); }"
)


def separated():
    """The last row is put among the other class, so that one row always matters."""
    rng = np.random.default_rng(0)
    y = np.arange(300) % 2
    X = rng.normal(size=(300, 2)) + np.outer(2 * y - 1, [2.5, 1])
    X[-1] = -0.6, -0.2
    return {"N": 300, "X": X, "y": y}


def exact_moments(log_link=log_expit):
    data, axis = separated(), np.arange(-20, 20, 0.2)
    grid = np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2)
    density = log_link(grid @ data["X"].T * (2 * data["y"] - 1)).sum(axis=1)
    weights = np.exp(density - (grid**2).sum(axis=1) / 32)
    mean = np.average(grid, 0, weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights))


@pytest.fixture(autouse=True)
def any_run_is_long_enough(monkeypatch):
    monkeypatch.setattr(live_rows, "_SHORTEST_RUN", 0)
    monkeypatch.setattr(planning._Planner, "cheapest_slice", lambda *_: None)


def fitted(write, program=LOGIT, **options):
    options |= {"seed": 1, "autoencoder": "pca", "adapt_delta": 0.9}
    return aestan.fit(write(program), separated(), **options)


def force_rows(monkeypatch, rows):
    monkeypatch.setattr(planning, "live_rows", lambda *_: np.array(rows))


@pytest.mark.parametrize(
    ("program", "log_link"), [(LOGIT, log_expit), (PROBIT, lambda eta: log_ndtr(eta / 1.7))]
)
def test_few_rows_give_the_posterior_of_all(write, engine, program, log_link):
    fit = fitted(write, program, engine=engine)
    assert "rows that matter" in str(fit)
    assert fit.ok
    assert matches(chains(fit, "beta"), *exact_moments(log_link))


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_the_correction_restores_rows_that_matter(write, monkeypatch):
    data = separated()
    margins = data["X"] @ exact_moments()[0] * (2 * data["y"] - 1)
    force_rows(monkeypatch, np.delete(np.arange(300), np.argmin(margins)))
    monkeypatch.setattr("aestan.control.ladder.RUNGS", ())
    fit = fitted(write, draws=4000)
    assert fit._record.verdict.acceptance < 0.9
    assert matches(chains(fit, "beta"), *exact_moments())

    corrected = draws.independence_chains
    monkeypatch.setattr(draws, "independence_chains", lambda w, rng: corrected(0 * w, rng))
    assert not matches(chains(fitted(write, draws=4000), "beta"), *exact_moments())


def test_too_few_rows_fall_back_on_all(write, monkeypatch):
    force_rows(monkeypatch, [0])
    fit = fitted(write)
    assert "some of the rows failed its check" in str(fit)
    assert matches(chains(fit, "beta"), *exact_moments())


def test_rows_far_from_zero_stay_where_the_link_is_not_flat(write, monkeypatch):
    covers, answers = live_rows.can_correct, []
    monkeypatch.setattr(
        live_rows, "can_correct", lambda *a: answers.append(covers(*a)) or answers[-1]
    )
    data, mean, sd = linear_problem(rows=200)
    fit = aestan.fit(write(LINEAR), data, seed=1, autoencoder="pca")
    assert set(answers) == {False}
    assert "mh_accepted" not in fit._record.stats
    assert matches(chains(fit, "beta"), mean, sd)


def test_a_program_that_needs_all_its_rows_keeps_them(write):
    program = LOGIT.replace("parameters", "transformed data { real last = X[300, 1]; } parameters")
    fit = fitted(write, program.replace("normal(0, 4)", "normal(0, 4); target += last"))
    assert "mh_accepted" not in fit._record.stats
    assert matches(chains(fit, "beta"), *exact_moments())


def test_full_is_never_corrected(write):
    assert "mh_accepted" not in fitted(write, method="full")._record.stats


def test_it_resumes_on_the_same_rows_and_derives_from_all(write, folder):
    program = LOGIT + "generated quantities { vector[N] eta = X * beta; }"
    first = fitted(write, program, output=folder / "fit.nc")
    fit = aestan.resume(folder / "fit.nc", draws=2000, data=separated())
    assert fit._record.stats["mh_accepted"].shape == (4, 2000)
    np.testing.assert_array_equal(*(f._record.plan.rows for f in (first, fit)))
    np.testing.assert_allclose(chains(fit, "eta"), chains(fit, "beta") @ separated()["X"].T)
    assert matches(chains(fit, "beta"), *exact_moments())


def test_cases_are_taken_along_every_axis_of_that_size(write):
    program = """data { int N; int K; matrix[K, N] A; array[N] vector[N] B; vector[K] c; }
    parameters { real x; } model { x ~ normal(sum(A) + B[2, 1] + sum(c), 1); }"""
    square = np.arange(9.0).reshape(3, 3)
    problem, _ = loaded(write(program), {"N": 3, "K": 3, "A": square, "B": square, "c": [1, 2, 3]})
    part = with_cases(problem, "N", np.array([0, 2]))
    assert part.model.log_density(np.zeros((1, 1)))[1].item() == pytest.approx(24 + 6 + 6)
    assert problem.data["A"].shape == (3, 3)


@given(st.floats(-30, 30), st.floats(0.01, 20))
def test_the_risk_of_a_row_is_its_integral(mean, sd):
    z = np.linspace(-12, 12, 200_001)
    expected = np.average(np.exp(-(abs(mean) + sd * z).clip(0)), weights=np.exp(-(z**2) / 2))
    found = live_rows.rejection_risks(np.ones((1, 1)), mean + sd * np.array([[-1.0], [1.0]]))
    assert found.item() == pytest.approx(expected, rel=1e-3)
