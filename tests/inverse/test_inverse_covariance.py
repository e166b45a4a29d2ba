"""Each covariance operator against the matrix that it stands for."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from aestan.common.errors import InputError
from aestan.inverse.covariance import (
    DenseCovariance,
    DiagonalCovariance,
    GridCovariance,
    LowRankCovariance,
)


def kernel(distance):
    return 2 * np.exp(-distance / 0.3)


POINTS = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), axis=-1).reshape(-1, 2)
MATRIX = kernel(cdist(POINTS, POINTS))
CASES = {
    "dense": (DenseCovariance(MATRIX), MATRIX),
    "grid": (GridCovariance(5, kernel), MATRIX),
    "diagonal": (DiagonalCovariance(MATRIX[0]), np.diag(MATRIX[0])),
    "low rank": (LowRankCovariance(MATRIX[:3]), MATRIX[:3].T @ MATRIX[:3]),
}


@pytest.mark.parametrize("case", CASES)
def test_multiply(case):
    covariance, matrix = CASES[case]
    assert np.allclose(covariance.multiply(np.eye(25)), matrix, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_draws_have_the_covariance_and_neighbours_are_independent(case):
    covariance, matrix = CASES[case]
    count = 5000
    draws = covariance.draw(np.random.default_rng(0), 2 * count + 1)
    pairs = draws[:-1].reshape(count, 50)
    expected = np.kron(np.eye(2), matrix)
    error = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / count)
    assert np.abs((pairs.T @ pairs / count - expected) / error).max() < 5


def test_a_kernel_too_wide_for_the_torus_is_refused():
    with pytest.raises(InputError, match="not positive definite"):
        GridCovariance(21, lambda distance: np.exp(-distance / 2))
