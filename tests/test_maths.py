import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import ndtr
from support import matches

from aestan.autoencoder import directions, misfit
from aestan.autoencoder.misfit import Directions, Presamples
from aestan.autoencoder.reconstruction import fit_reconstruction
from aestan.diagnostics.agreement import agreement, moments
from aestan.diagnostics.convergence import convergence, ess_mean
from aestan.diagnostics.weights import heavy_tailed, pareto_k, predicted_acceptance
from aestan.layers import Subspace
from aestan.sampling.correction import independence_chains
from aestan.sampling.regression import row_space

SEEDS = st.integers(0, 2**31)


def autoregression(rng, shape, rho):
    """Standard normal chains along axis 1."""
    noise = rng.normal(size=(shape[0], shape[1] + 200, *shape[2:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


def gaussian(rng, size=30, rank=3, count=600):
    """Pre-samples of a Gaussian that is diagonal but for `rank` directions, and its covariance."""
    scale = np.exp(rng.normal(size=size))
    loadings = 2 * rng.normal(size=(size, rank))
    precision = (np.eye(size) + loadings @ loadings.T) / np.outer(scale, scale)
    covariance = np.linalg.inv(precision)
    centred = rng.multivariate_normal(np.zeros(size), covariance, count)
    return Presamples(5 + centred, -centred @ precision), covariance


@pytest.mark.parametrize("rho", [-0.4, 0, 0.7, 0.98])
@pytest.mark.parametrize("shape", [(4, 500), (2, 101)])
def test_diagnostics_are_arvizs(rho, shape):
    draws = autoregression(np.random.default_rng(0), (*shape, 3), rho)
    draws[..., 1], draws[0, :, 2] = np.round(3 * draws[..., 1]), 2 * draws[0, :, 2]
    found, dataset = convergence(draws), az.convert_to_dataset({"x": draws})
    np.testing.assert_allclose(found.rhat, az.rhat(dataset)["x"], rtol=1e-3)
    np.testing.assert_allclose(found.ess_bulk, az.ess(dataset, method="bulk")["x"], rtol=0.01)
    np.testing.assert_allclose(ess_mean(draws), az.ess(dataset, method="mean")["x"], rtol=0.01)
    if shape[1] % 2 == 0:  # with an odd length, ArviZ's quantiles include the middle draw
        tail = {"prob": (0.05, 0.95), "method": "tail"}
        np.testing.assert_allclose(found.ess_tail, az.ess(dataset, **tail)["x"], rtol=0.01)


def test_a_constant_with_rounding_errors_is_not_diagnosed():
    x = np.random.default_rng(0).uniform(size=(4, 100))
    one, narrow = x**2 + np.sqrt(1 - x**2) ** 2, 1 + 1e-12 * x
    assert np.ptp(one) > 0
    assert np.isnan(convergence(np.dstack([one, narrow])).ess_bulk).tolist() == [True, False]


def test_chains_stuck_at_different_values_have_a_huge_rhat():
    assert convergence(np.arange(4.0).reshape(4, 1, 1) * np.ones((4, 100, 1))).rhat[0] > 10


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k(shape):
    weights = np.random.default_rng(0).uniform(size=400_000) ** -shape
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(1897))


def test_predicted_acceptance():
    """For a proposal one SD from a Gaussian target, the acceptance is 2Φ(−1/√2)."""
    target = np.random.default_rng(0).normal(1, 1, size=40_000)
    assert predicted_acceptance(target) == pytest.approx(2 * ndtr(-(0.5**0.5)), abs=0.02)


def test_the_correction_is_right_for_autocorrelated_proposals():
    rng = np.random.default_rng(0)
    proposals = autoregression(rng, (4, 20_000), 0.9)
    log_weights = 0.5 * proposals  # the target is N(0.5, 1)
    corrected = np.take_along_axis(proposals, independence_chains(log_weights, rng).held, 1)
    assert matches(corrected, 0.5, 1)
    assert ess_mean(corrected[..., None]) < ess_mean(proposals[..., None])

    in_stans_order = proposals.copy()
    for step in range(1, proposals.shape[1]):
        gain = 0.5 * (proposals[:, step] - in_stans_order[:, step - 1])
        stays = gain < -rng.exponential(size=4)
        in_stans_order[stays, step] = in_stans_order[stays, step - 1]
    assert not matches(in_stans_order, 0.5, 1)


def test_a_nan_weight_rejects():
    found = independence_chains(
        np.tile([np.nan, 0, np.inf, -np.inf], (9, 5)), np.random.default_rng(0)
    )
    assert (found.held % 4 == 1).all()


def test_agreement_has_few_false_alarms_and_sees_real_gaps():
    rng = np.random.default_rng(0)
    runs = [autoregression(rng, (4, 500, 50), 0.3) for _ in range(41)]
    first = moments(runs[0])
    assert sum(not agreement(moments(run), first).agrees for run in runs[1:]) <= 1
    one = np.eye(50)[7]
    assert not agreement(moments(runs[1] + 0.35 * one), first).agrees
    assert not agreement(moments(runs[1] * (1 - 0.25 * one)), first).agrees


def test_a_skewed_parameter_does_not_run_away_with_its_scale():
    """Three parameters are logs of exponentials, and eight are standard normal."""

    def misfits(seed):
        rng = np.random.default_rng(seed)
        skewed, others = np.log(rng.exponential(size=(120, 3))), rng.normal(size=(120, 8))
        gradients = np.hstack([1 - np.exp(skewed), -others])
        samples = Presamples(np.hstack([skewed, others]), gradients)
        train, held_out = samples.split()
        for found in (misfit.refined(samples, 1), misfit.closed_form(train, 1, rounds=6)):
            yield misfit.misfit_in(misfit.whitened(found, train).whole(), held_out)

    guarded, unguarded = np.max([list(misfits(seed)) for seed in range(300)], axis=0)
    # Rescaling alone leaves about 2. One per parameter would be no fit at all.
    assert guarded < 11 < unguarded


def test_the_closed_form_recovers_a_low_rank_gaussian():
    samples, covariance = gaussian(np.random.default_rng(0))
    subspace = misfit.closed_form(samples, 3, rounds=30)
    curve = misfit.misfit_by_size(subspace, samples)
    assert curve[3] < 0.01 < 1 < curve[2]
    root = misfit.whitened(subspace, samples).whole().push(np.eye(30)).T
    whitened = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
    np.testing.assert_allclose(np.linalg.eigvalsh(whitened), 1, atol=0.1)


def test_keras_lowers_the_misfit_of_a_poor_start():
    rng = np.random.default_rng(0)
    samples, _ = gaussian(rng)
    best = misfit.closed_form(samples, 3, rounds=30)
    poor = Directions(
        best.scale, np.linalg.qr(best.directions + 0.05 * rng.normal(size=(30, 3)))[0]
    )
    trained, training = misfit.keras_trained(poor, samples, seed=1)
    assert misfit.misfit_by_size(trained, samples)[3] < misfit.misfit_by_size(poor, samples)[3] / 5
    assert min(training.held_out) < training.held_out[0]


def test_tanh_reconstructs_a_curve_better_than_a_line_does():
    t = np.random.default_rng(0).uniform(-2, 2, size=(3000, 1))
    samples = 50 + np.hstack([t, np.tanh(3 * t), np.tanh(3 * t)])
    errors = {}
    for kind in ("pca", "linear", "tanh"):
        found = fit_reconstruction(samples, 1, kind=kind, seed=1)
        errors[kind] = ((found.decode(found.encode(samples)) - samples) ** 2).mean()
    assert errors["linear"] == pytest.approx(errors["pca"], rel=0.02)
    assert errors["tanh"] < errors["pca"] / 2


def test_a_tail_that_leaves_the_sd_uncertain_is_heavy_whatever_its_pareto_k():
    normal = autoregression(np.random.default_rng(0), (4, 1000, 200), 0.9)
    skewed = np.minimum(np.exp(1.5 * normal), 60)  # its SD varies by 14% between runs
    assert np.median([pareto_k(np.log(column.ravel())) for column in skewed.T]) < 0.5
    assert heavy_tailed(skewed).mean() > 0.5
    assert not heavy_tailed(normal).any()
    assert heavy_tailed(-np.log(ndtr(normal))).mean() < 0.05


@given(SEEDS, st.integers(1, 12), st.integers(1, 8))
def test_a_reduction_leaves_the_linear_predictor_alone(seed, rows, size):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, size)) * 10.0 ** rng.integers(-3, 4, size)
    location, scale = rng.normal(size=size), rng.uniform(0.5, 2, size)
    basis = row_space(design * scale, 1)
    if basis is None:
        assert np.ptp(np.log10(np.linalg.norm(design * scale, axis=0))) >= 6
        return
    reduction = Subspace(1, location, scale, basis, True)
    assert reduction.dropped == max(0, size - rows)
    theta = rng.normal(size=(2, size + 2))
    again = reduction.propose(reduction.encode(theta), rng, True)[0]
    np.testing.assert_allclose(again[:, 1:-1] @ design.T, theta[:, 1:-1] @ design.T, atol=1e-8)
    np.testing.assert_array_equal(again[:, [0, -1]], theta[:, [0, -1]])


@pytest.mark.parametrize(("shape", "largest"), [((40, 9), 99), ((9, 40), 99), ((30, 40), 5)])
def test_top_directions(shape, largest, monkeypatch):
    monkeypatch.setattr(directions, "_LARGEST_GRAM", largest)
    rows = np.random.default_rng(0).normal(size=shape) * 0.5 ** np.arange(shape[1])
    overlaps = np.linalg.svd(rows)[2][:3] @ directions.top_directions(rows, 3)
    np.testing.assert_allclose(np.abs(overlaps), np.eye(3), atol=1e-6)
