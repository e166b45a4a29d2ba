"""The way from the initial values to the posterior's mass."""

from itertools import islice

import numpy as np
from support import loaded

from aestan.common.settings import Settings
from aestan.learning import descent, limits
from aestan.sampling.target import Target

COUNTS = """data { array[400] int y; } parameters { real<lower=0> sd; vector[400] z; }
model { sd ~ normal(0, 2); z ~ std_normal(); y ~ poisson_log(3 * sd * z); }"""


def test_chains_leave_an_exponential_wall_within_the_early_windows(monkeypatch):
    problem, starts = loaded(COUNTS, {"y": np.arange(400) % 4})
    target, starts[:, 0] = Target(problem, starts.shape[1]), 2

    def depth():
        *_, last = islice(descent.descent(target, starts, Settings(1)), limits.EARLY_WINDOWS)
        return target.density(0 * starts[:1])[0] - target.density(last.walk.points).max()

    assert depth() < 1e5
    monkeypatch.setattr(descent, "_SLIDES", 0)
    assert depth() > 1e8
