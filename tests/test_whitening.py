import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aestan.autoencoder.whitening import whitening


@given(st.integers(0, 2**32 - 1), st.integers(0, 8))
def test_a_gaussians_covariance_is_found_from_draws_of_another_shape(seed, size):
    rng = np.random.default_rng(seed)
    covariance, spread = (a @ a.T + 0.1 * np.eye(size) for a in rng.normal(size=(2, size, size)))
    precision = np.linalg.inv(covariance)
    axes, stretch = whitening(spread, precision @ spread @ precision)
    np.testing.assert_allclose((axes * stretch**2) @ axes.T, covariance, atol=1e-6)
    np.testing.assert_allclose(axes.T @ axes, np.eye(size), atol=1e-12)
