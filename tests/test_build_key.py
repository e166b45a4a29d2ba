"""A program is compiled again for what changes its build, and for nothing else."""

import pytest

from aestan.engines.cmdstan_build import Installation, _key
from aestan.stan.source import Source


@pytest.mark.parametrize(
    ("variable", "counts"),
    [
        ("STAN_NUM_THREADS", False),
        ("TBB_MALLOC_USE_HUGE_PAGES", False),
        ("STAN_BACKEND", False),
        ("STAN_NO_RANGE_CHECKS", True),
        ("O", True),
        ("LDFLAGS", True),
        ("TBB_LIB", True),
        ("CXXFLAGS", True),
    ],
)
def test_only_the_variables_that_make_reads_count(variable, counts, folder, monkeypatch):
    build = Installation(folder, "2.39.0"), Source("model {}")
    before = _key(*build)
    monkeypatch.setenv(variable, "7")
    assert (_key(*build) != before) == counts
