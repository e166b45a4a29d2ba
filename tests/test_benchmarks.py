"""The estimate that stands in for the ESS of a shortened run."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.shortened import most_ess_per_draw


@pytest.mark.parametrize("slowest", [0.0, 0.9, 0.999])
def test_a_few_draws_give_the_ess_of_the_slowest_parameters(slowest):
    """An autoregression has exactly (1 − ρ)/(1 + ρ) effective draws per draw."""
    noise = np.random.default_rng(0).normal(size=(2, 5100, 500))
    noise[..., :50] = lfilter([np.sqrt(1 - slowest**2)], [1, -slowest], noise[..., :50], axis=1)
    found = most_ess_per_draw(noise[:, -100:], np.ones(500))
    # 2000 squared jumps have a relative error of 4%, which the ratio doubles at ρ = 0.
    assert found == pytest.approx((1 - slowest) / (1 + slowest), rel=0.25)
