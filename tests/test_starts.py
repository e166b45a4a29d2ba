"""Starts that need a smaller radius, and sizes from which nothing can start."""

import numpy as np
import pytest
from support import loaded

from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.inputs.problem import initial_points, load_problem, read_program

# One start in 4^30 is accepted at a radius of 2, and all are at 0.5.
NARROW = """
parameters { vector[30] x; real<lower=0> s; }
model { x ~ uniform(-0.5, 0.5); s ~ uniform(0, 5); }
"""


def started(inits, model=NARROW):
    problem, notes = load_problem(read_program(model), None, Settings(1, engine="embedded"), []), []
    return initial_points(problem, inits, 2, notes), notes


def test_a_radius_beside_values_serves_the_parameters_that_they_leave_out():
    points, notes = started([0.01, {"s": 1}, {"s": 2}])
    assert 0 < np.abs(points[:, :30]).max() <= 0.01 and not notes
    np.testing.assert_allclose(np.exp(points[:, 30]), [1, 2])
    with pytest.raises(InputError, match="one radius"):
        started([0.1, 0.2])


def test_the_radius_shrinks_only_as_far_as_it_must_and_says_so():
    points, [note] = started(None)
    assert 0.25 < np.abs(points).max() <= 0.5
    assert "radius of 2 for 2 of 2 chains, so the radius was shrunk as far as 0.5" in note
    assert started(0.5)[1] == []


def test_given_values_are_kept_while_the_radius_shrinks():
    points, notes = started({"s": 4})
    assert points[:, -1] == pytest.approx(np.log([4, 4]))
    assert len(notes) == 1


def test_an_impossible_value_is_still_named():
    with pytest.raises(InputError, match="cannot start from this value of s"):
        started({"s": 6})


def test_no_radius_helps_a_region_away_from_zero():
    with pytest.raises(InputError, match="Chain 1 found no initial values"):
        started(None, model=NARROW.replace("-0.5, 0.5", "3, 4"))


@pytest.mark.parametrize(
    "kind",
    [
        "sum_to_zero_vector[N]",
        "sum_to_zero_matrix[2, N]",
        "sum_to_zero_matrix[N, 2]",
        "column_stochastic_matrix[N, 2]",
        "row_stochastic_matrix[2, N]",
        "simplex[N]",
        "array[N] simplex[N]",
        "unit_vector[N + 1]",
        "cholesky_factor_cov[N, 1]",
        "ordered[N - 1]",
    ],
)
def test_an_impossible_size_is_refused_by_name(kind):
    with pytest.raises(InputError, match=r"effect has the size \[.*N.*\] = .* can have"):
        loaded(f"data {{ int N; }} parameters {{ {kind} effect; }}", {"N": 0})


def test_possible_small_sizes_load():
    _, starts = loaded("""
        parameters {
          sum_to_zero_vector[1] a; column_stochastic_matrix[2, 0] b; row_stochastic_matrix[0, 2] c;
          cov_matrix[0] d; ordered[0] e; simplex[2] f;
        }
        generated quantities { array[0] simplex[0] g; unit_vector[1] h = [1]'; }
    """)
    assert starts.shape == (4, 1)
