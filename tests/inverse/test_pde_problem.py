"""The finite element solver, its adjoint, and the paper's problem built on them."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("skfem")

from aestan.common.errors import InputError
from aestan.inverse import sample
from aestan.inverse.elliptic import EllipticProblem
from aestan.inverse.finite_elements import PotentialSolver
from aestan.inverse.prior import covariance_of


@pytest.fixture(scope="module")
def problem():
    return EllipticProblem(10, coarse_mesh=4)


def manufactured_error(mesh, field_scale=1.0):
    """The RMS error for p = cos πx · cos 2πy and u = sin(2x + y).

    This p has no flux through the boundary, and integrates to zero along it.
    """

    def forcing(points):
        x, y = points.T
        p = np.cos(np.pi * x) * np.cos(2 * np.pi * y)
        p_x = -np.pi * np.sin(np.pi * x) * np.cos(2 * np.pi * y)
        p_y = -2 * np.pi * np.cos(np.pi * x) * np.sin(2 * np.pi * y)
        phase = 2 * x + y
        return np.exp(np.sin(phase)) * (5 * np.pi**2 * p - np.cos(phase) * (2 * p_x + p_y))

    solver = PotentialSolver(mesh, forcing)
    potential = solver.solve(field_scale * np.sin(solver.nodes @ [2, 1])).potential
    # Away from the nodes, where the error is of higher order than it is elsewhere.
    points = np.random.default_rng(0).random((1000, 2))
    exact = np.cos(np.pi * points[:, 0]) * np.cos(2 * np.pi * points[:, 1])
    return np.sqrt(np.mean((solver.probes(points) @ potential - exact) ** 2))


def test_the_solver_converges_at_third_order():
    errors = [manufactured_error(mesh) for mesh in (8, 16, 32)]
    assert -np.diff(np.log2(errors)) == pytest.approx([3, 3], abs=0.2)


def test_the_order_check_rejects_a_field_one_percent_off():
    assert np.log2(manufactured_error(16, 1.01) / manufactured_error(32, 1.01)) < 1


def test_the_potential_integrates_to_zero_along_the_boundary(problem):
    grid = problem.potential(problem.true_field).reshape(21, 21)
    simpson = np.array([1, *[4, 2] * 9, 4, 1])
    assert simpson @ (grid[0] + grid[-1] + grid[:, 0] + grid[:, -1]) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("prefix", ["", "coarse_"])
def test_adjoint_gradients_match_finite_differences(problem, prefix):
    log_likelihood = getattr(problem, f"{prefix}log_likelihood")
    gradient = getattr(problem, f"{prefix}gradient")
    field, *directions = covariance_of(problem.prior).draw(np.random.default_rng(0), 4)
    for step in 1e-5 * np.array(directions):
        difference = (log_likelihood(field + step) - log_likelihood(field - step)) / 2
        after_another_field = gradient(field)
        log_likelihood(field)
        assert np.array_equal(gradient(field), after_another_field)
        assert after_another_field @ step == pytest.approx(difference, rel=1e-5)


def test_the_prior_is_the_papers(problem):
    distance = np.linalg.norm(problem.nodes - problem.nodes[30], axis=1)
    column = covariance_of(problem.prior).multiply(np.eye(441)[[30]])[0]
    assert np.allclose(column, 1.25**2 * np.exp(-distance / (2 * 0.0625)))


def test_the_true_field_misses_the_data_by_the_noise_alone():
    problem = EllipticProblem(40)
    assert (problem.prior.size, len(problem.sensors), problem.noise_sd) == (6561, 25, 0.1)
    for log_likelihood in (problem.log_likelihood, problem.coarse_log_likelihood):
        # The central 99.9% of a chi-squared with 25 degrees of freedom.
        assert 8 < -2 * log_likelihood(problem.true_field) < 55
        assert -2 * log_likelihood(np.zeros(6561)) > 55


def test_a_field_from_another_mesh_is_refused(problem):
    with pytest.raises(InputError, match=r"shape \(81,\).* 441 nodes"):
        sample(EllipticProblem(4).prior, problem.log_likelihood, quiet=True)


def test_the_example_runs(tmp_path, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "table2.py"))
    example["main"](["--quick", "--output", str(tmp_path), "--cache", str(tmp_path / "cache")])
    tables = capsys.readouterr().out
    assert "| 169 | AE-pCN |" in tables
    assert "| 169 | exact |" in tables
    assert "nan" not in tables
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "table2_problem.png",
        "table2_posterior.png",
    }
