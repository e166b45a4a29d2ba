"""stanli's fast mode is used where rows may repeat, and only while it agrees with the default."""

import numpy as np
import pytest
from support import loaded

from aestan.engines.base import LP, Nuts
from aestan.engines.stanli_model import Native

MODEL = """
data { int N; array[N] int g; vector[N] y; }
parameters { vector[3] a; }
model { y ~ normal(a[g], 1); }"""


def sampled(write, rows):
    data = {"N": rows, "g": 1 + np.arange(rows) % 3, "y": np.linspace(-2, 2, rows)}
    model = loaded(write(MODEL), data)[0].model
    run = model.sample(np.zeros((2, 3)), np.full((2, 3), 1 / rows), Nuts(50, 1))
    assert np.ptp(run.stats[0, :, LP] - model.log_density(run.points[0])[0]) < 1e-8
    return bool(model._fast._native), run.points


@pytest.mark.parametrize(("rows", "is_used"), [(30, False), (3000, True)])
def test_it_is_used_for_long_data(write, rows, is_used):
    assert sampled(write, rows)[0] == is_used


def test_a_run_with_a_wrong_density_is_drawn_again(write, monkeypatch):
    sample = Native.sample

    def spoiled(self, *arguments):
        run = sample(self, *arguments)
        run.stats[..., LP] *= 1 + 1e-3 * self.mode.fast_math
        run.points[:] += self.mode.fast_math
        return run

    monkeypatch.setattr(Native, "sample", spoiled)
    is_used, points = sampled(write, 3000)
    assert not is_used
    assert np.abs(points).max() < 0.2
