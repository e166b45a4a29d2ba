"""The test of `aestan compare` on tails. Runs are autoregressions, mapped to each distribution."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import aestan
from aestan.diagnostics.agreement import agreement, agreement_of_draws, moments


def gaussian(rng, columns, correlation=0.3):
    noise = rng.normal(size=(4, 1300, columns))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 300:]


def with_slab(rng, draws, share, sides):
    """The first column makes visits of five draws to a slab, out to 20 SDs."""
    visiting = np.repeat(rng.random((4, 200)) < share, 5, axis=1)
    slab = rng.choice(sides, (4, 1000)) * rng.uniform(4, 20, (4, 1000))
    draws[..., 0] = np.where(visiting, slab, draws[..., 0])
    return draws


@pytest.mark.parametrize("sides", [[1], [-1], [-1, 1]])
def test_a_missed_slab_is_seen_among_many_gaussians(sides):
    rng = np.random.default_rng(0)
    reference = with_slab(rng, gaussian(rng, 60), 0.018, sides)
    assert agreement_of_draws(with_slab(rng, gaussian(rng, 60), 0.018, sides), reference).agrees
    found = agreement_of_draws(gaussian(rng, 60), reference)
    assert np.flatnonzero(found.differs).tolist() == [0]
    assert found.tails.z[0] < -found.tails.threshold[0]
    assert found.tails.share[0] < found.tails.reference_share[0]
    assert found.sd_ratio[0] < 0.8  # as drawn, not as clipped


def test_a_cut_tail_is_seen_where_means_and_sds_agree():
    rng = np.random.default_rng(0)
    reference, cut = gaussian(rng, 5, 0), np.maximum(gaussian(rng, 5, 0), -2.2)
    assert agreement(moments(cut), moments(reference)).agrees
    found = agreement_of_draws(cut, reference)
    assert found.differs.all()
    assert set(found.tails.side) == {"low"}


@pytest.mark.parametrize("correlation", [0, 0.9])
@pytest.mark.parametrize("known", [stats.norm, stats.cauchy, stats.lognorm(1.5), stats.poisson(2)])
def test_tails_raise_few_false_alarms(known, correlation):
    """At the nominal 0.002, two alarms in 20 pairs have a chance below 0.001."""
    rng = np.random.default_rng(0)
    runs = [known.ppf(stats.norm.cdf(gaussian(rng, 2, correlation))) for _ in range(40)]
    assert sum(not agreement_of_draws(*runs[at : at + 2]).agrees for at in range(0, 40, 2)) <= 1


def test_a_constant_has_no_tails_whatever_its_rounding():
    ones = np.ones((4, 1000, 1))
    rounded = ones + 2e-16 * (np.random.default_rng(0).random(ones.shape) < 0.015)
    assert agreement_of_draws(rounded, ones).agrees
    assert not agreement_of_draws(2 * rounded, ones).agrees


def test_the_result_lists_the_worst_tails(write):
    model = write("parameters { vector[2] x; } model { x ~ std_normal(); }")
    result = aestan.compare(model, seed=1)
    assert result.agrees, result
    rows = result.to_dict()["worst_tails"]
    assert {row["name"] for row in rows} == {"x[1]", "x[2]"}
    for row in rows:
        size = row["share"] + row["stan_share"]
        assert size == pytest.approx(0.02) or size == pytest.approx(0.01)
        assert abs(row["tail_z"]) < row["threshold_z"]
        assert f"{row['stan_share']:.2%}" in repr(result)
