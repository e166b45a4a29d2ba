"""Every sampler against closed forms and quadrature."""

import numpy as np
import pytest
from known_posteriors import Z_LIMIT, BananaProblem, LinearProblem, worst_z

from aestan.common.errors import AestanWarning
from aestan.inverse import GaussianPrior, sample

LINEAR = LinearProblem()
BANANA = BananaProblem()
COARSE = {"coarse_log_likelihood": LINEAR.biased_log_likelihood, "coarse_steps": 2}


def run(problem, log_likelihood=None, **options):
    options = {"chains": 2, "draws": 2000, "warmup": 500, "seed": 1, "quiet": True} | options
    return sample(problem.prior, log_likelihood or problem.log_likelihood, **options)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"method": "pcn", "thin": 12}, id="pcn"),
        pytest.param({"thin": 2}, id="no gradient"),
        pytest.param({"gradient": LINEAR.gradient}, id="gradient"),
        pytest.param({"gradient": LINEAR.gradient, "latent": 2}, id="latent too small"),
        pytest.param({**COARSE, "thin": 2}, id="coarse"),
        pytest.param(
            {**COARSE, "gradient": LINEAR.gradient, "thin": 2}, id="coarse, fine gradient"
        ),
        pytest.param(
            {**COARSE, "coarse_gradient": LINEAR.biased_gradient, "thin": 2}, id="coarse gradient"
        ),
    ],
)
def test_matches_the_closed_form(options):
    data = run(LINEAR, **options)
    assert LINEAR.worst_z(data) < Z_LIMIT
    assert (data.posterior.attrs["approximate"], data.posterior.attrs["converged"]) == (0, 1)


@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(LINEAR.biased_log_likelihood, id="uncorrected coarse model"),
        pytest.param(lambda u: 1.5 * LINEAR.log_likelihood(u), id="intervals a sixth too narrow"),
    ],
)
def test_the_check_rejects_a_wrong_posterior(wrong):
    assert LINEAR.worst_z(run(LINEAR, wrong, thin=2)) > Z_LIMIT


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="no gradient"),
        pytest.param({"gradient": BANANA.gradient, "thin": 2}, id="gradient"),
        pytest.param({"gradient": lambda u: 0.7 * BANANA.gradient(u) + 0.3}, id="wrong gradient"),
        pytest.param(
            {"coarse_log_likelihood": lambda u: -0.2 * (u[1] - 1) ** 2, "coarse_steps": 1},
            id="poor coarse model",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The chains have not mixed")  # worst_z asks for its own ESS
def test_exact_matches_quadrature_on_a_curved_posterior(options):
    assert BANANA.worst_z(run(BANANA, **{"thin": 5} | options)) < Z_LIMIT


def test_exact_finds_the_informed_directions_and_holds_its_acceptance_as_the_grid_is_refined():
    for size in (25, 400):
        problem = LinearProblem(size, noise_sd=0.01)
        data = run(problem, gradient=problem.gradient, draws=1000)
        assert data.posterior.attrs["latent"] == 4
        assert data.sample_stats["latent_acceptance_rate"].mean() > 0.7
        assert data.sample_stats["residual_acceptance_rate"].mean() > 0.99
        assert data.posterior.attrs["residual_step_size"] > 0.99


def test_a_coarse_model_cannot_hide_a_region_that_the_fine_model_allows():
    def coarse(u):
        return LINEAR.log_likelihood(u) if u[0] < LINEAR.mean[0] else -np.inf

    data = run(LINEAR, coarse_log_likelihood=coarse, coarse_steps=1)
    assert LINEAR.worst_z(data) < Z_LIMIT


def test_a_hard_constraint_gives_the_half_normal():
    prior = GaussianPrior(0, np.ones(2))
    data = sample(prior, lambda u: 0 if u[0] > 0 else -np.inf, seed=1, quiet=True)
    mean, sd = [np.sqrt(2 / np.pi), 0], [np.sqrt(1 - 2 / np.pi), 1]
    assert worst_z(data.posterior["u"].values, mean, sd) < Z_LIMIT


def test_ae_pcn_is_exact_when_the_autoencoder_is_invertible():
    with pytest.warns(AestanWarning, match="approximate"):
        data = run(LINEAR, method="ae-pcn", latent=1000, thin=8)
    assert data.posterior.attrs["latent"] == LINEAR.prior.size
    assert LINEAR.worst_z(data) < Z_LIMIT


def test_ae_pcn_with_a_bottleneck_is_wrong_and_says_so():
    with pytest.warns(AestanWarning, match="approximate.* 3 dimensions among 20"):
        data = run(LINEAR, method="ae-pcn", latent=3, thin=5)
    draws = data.posterior["u"].values.reshape(-1, LINEAR.prior.size)
    assert np.linalg.matrix_rank(draws - draws.mean(axis=0), tol=1e-6) == 3
    assert LINEAR.worst_z(data) > Z_LIMIT
    assert data.posterior.attrs["approximate"] == 1


def test_ae_pcn_with_a_tanh_autoencoder_fits_the_data():
    with pytest.warns(AestanWarning):
        data = run(LINEAR, method="ae-pcn", autoencoder="tanh", latent=12, draws=1000, thin=2)
    draws = data.posterior["u"].values
    recorded = data.sample_stats["total_log_likelihood"].values
    assert LINEAR.log_likelihood(draws[1, -1]) == pytest.approx(recorded[1, -1])
    sd = np.sqrt(np.diag(LINEAR.forward @ LINEAR.covariance @ LINEAR.forward.T))
    centres = np.array([draws.mean(axis=(0, 1)), LINEAR.prior_mean])
    miss, prior_miss = np.abs((centres - LINEAR.mean) @ LINEAR.forward.T / sd).max(axis=1)
    assert miss < 1 < prior_miss
