"""The way from the initial values to the posterior's mass."""

from itertools import islice

import numpy as np
from support import loaded

from aestan.common.settings import Settings
from aestan.learning import descent, limits
from aestan.sampling.target import Target

COUNTS = """data { vector[40] x; array[40] int y; } parameters { real a, b; }
model { y ~ poisson_log(a + b * x); }"""


def test_chains_leave_an_exponential_wall_within_the_early_windows(monkeypatch):
    x = np.linspace(-20, 20, 40)
    problem, _ = loaded(COUNTS, {"x": x, "y": np.exp(1 + x / 20).round().astype(int)})
    target, starts = Target(problem, 2), np.array([[1.0, 2.0], [0.0, -1.9]])

    def depth_below_the_peak():
        *_, last = islice(descent.descent(target, starts, Settings(1)), limits.EARLY_WINDOWS)
        return target.density(np.array([[1, 0.05]]))[0] - target.density(last.walk.points).max()

    assert depth_below_the_peak() < 1e3
    monkeypatch.setattr(descent, "_SLIDES", 0)
    assert depth_below_the_peak() > 1e6
