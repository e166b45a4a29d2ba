"""The search for regions that the chains seldom enter."""

import numpy as np
import pytest
from scipy import special, stats
from shifting import shifted
from support import chains

import aestan
from aestan.diagnostics.regions import _one_part, missed_region

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


def mixture(share, centre, width):
    """A standard normal, with a second region in the first three values."""

    def evaluate(x):
        own, other = x[:, :3], (x[:, :3] - centre) / width
        parts = np.log([[1 - share], [share / width**3]]) - np.vecdot(*[[own, other]] * 2) / 2
        weights, slopes = special.softmax(parts, axis=0)[..., None], -x
        slopes[:, :3] = -weights[0] * own - weights[1] * other / width
        return special.logsumexp(parts, axis=0) - (x[:, 3:] ** 2).sum(axis=1) / 2, slopes

    return evaluate


@pytest.mark.parametrize(("centre", "width"), [(3.5, 1), (3, 0.7), (6, 2)])
@pytest.mark.parametrize(
    ("in_density", "in_draws", "is_missed"),
    [(0.1, 0, True), (0.2, 0.01, True), (0.1, 0.1, False), (0.002, 0, False)],
)
def test_a_region_is_missed_if_it_has_far_more_mass_than_draws(
    centre, width, in_density, in_draws, is_missed
):
    rng = np.random.default_rng(shifted(0))
    draws = rng.normal(size=(4, 250, 100))
    is_there = rng.random((4, 250)) < in_draws
    draws[is_there, :3] = centre + width * draws[is_there, :3]
    peak = missed_region(draws, mixture(in_density, centre, width))
    assert (peak is not None) == is_missed
    assert peak is None or np.allclose(peak[:3], centre, atol=0.5)


@pytest.mark.parametrize("known", [stats.t(2), stats.gumbel_l(), stats.laplace(), stats.logistic()])
def test_right_draws_with_long_tails_raise_no_alarm(known):
    def evaluate(x):
        slopes = (known.logpdf(x + 1e-6) - known.logpdf(x - 1e-6)) / 2e-6
        return known.logpdf(x).sum(axis=1), slopes

    for size in (1, 5, 50):
        draws = known.rvs((4, 250, size), random_state=np.random.default_rng(shifted(size)))
        with np.errstate(all="ignore"):
            assert missed_region(draws, evaluate) is None


@pytest.mark.parametrize("options", [{}, {"ess": 400}])
def test_a_fit_does_not_pass_without_a_region_that_its_chains_seldom_enter(options):
    model = """data { real share; } parameters { vector[3] b; vector[20] rest; } model {
      rest ~ std_normal(); target += log_mix(share, normal_lpdf(b | 4, 1), normal_lpdf(b | 0, 1));
    }"""
    for seed in range(3):
        fit = aestan.fit(model, {"share": 0.15}, seed=seed, inits=0.5, **options)
        assert not fit.ok or (chains(fit, "b").mean(axis=2) > 2).mean() > 0.04
        assert aestan.fit(model, {"share": 1e-5}, seed=seed, inits=0.5, **options).ok


def test_a_region_is_weighed_apart_from_whatever_else_the_climb_moved():
    peak = np.array([5.0, 2, -3, 4, 0.5])  # the region is in the first three values
    found = _one_part(np.zeros(5), peak, mixture(0.03, peak[:3], 1))
    assert found.tolist() == [5, 2, -3, 0, 0]
