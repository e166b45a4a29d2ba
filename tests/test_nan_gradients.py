"""Where Stan's density is finite and its gradient is not, the message says so and no more."""

import numpy as np
import pytest

import aestan

COUNTS = """
data { vector[3] exposure; array[3] int count; }
parameters { real other; real<lower=0> rate; }
model { other ~ normal(0, 1); rate ~ exponential(1); count ~ poisson(rate * exposure); }"""


def has_no_other_advice(message):
    return "bounds" not in message and "adapt" not in message


def test_a_start_without_a_gradient_names_its_parameter():
    with pytest.raises(
        aestan.InputError, match="finite but its gradient for rate is NaN"
    ) as caught:
        aestan.fit(COUNTS, {"exposure": [1, 0, 2], "count": [3, 0, 4]})
    assert has_no_other_advice(str(caught.value))


def test_nan_in_the_data_is_named_in_place_of_advice():
    with pytest.raises(aestan.InputError, match="NaN or infinity in exposure") as caught:
        aestan.fit(COUNTS, {"exposure": [1, np.nan, 2], "count": [3, 0, 4]})
    assert has_no_other_advice(str(caught.value))


@pytest.mark.parametrize("method", ["auto", "stan"])
def test_draws_that_are_cut_off_by_nan_gradients_fail_for_that(method):
    """Beyond 1 the count's rate is exactly zero."""
    text = """parameters { vector[5] others; real x; }
    model { others ~ normal(0, 1); x ~ normal(0, 1); 0 ~ poisson((x < 1) * square(x - 1) / 9); }"""
    with pytest.warns(aestan.AestanWarning):
        fit = aestan.fit(text, seed=1, method=method)
    assert not fit.ok
    assert "gradient for x is NaN" in fit.warnings[0] and has_no_other_advice(fit.warnings[0])


def test_divergences_at_a_wall_keep_their_advice():
    text = "parameters { real x; } model { x ~ normal(0, 1); if (x > 1) reject(x); }"
    with pytest.warns(aestan.AestanWarning):
        fit = aestan.fit(text, seed=1, method="stan")
    assert "NaN" not in " ".join(fit.warnings) and "diverged" in " ".join(fit.warnings)
