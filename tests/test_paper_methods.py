import numpy as np
import pytest
from support import LINEAR, chains, linear_problem, matches

import aestan
from aestan import AestanWarning, InputError
from aestan.autoencoder.network import Autoencoder, Network
from aestan.diagnostics.agreement import agreement_of_draws
from aestan.sampling.ae_hmc import AeHmc
from aestan.sampling.walk import Walk

COVARIANCE = np.array([[1, 0.6, 0.3], [0.6, 2, 0.5], [0.3, 0.5, 1]])
PRECISION = np.linalg.inv(COVARIANCE)


def sampler(autoencoder, volume_correction=True):
    decode = autoencoder.decode

    def gradient(z):
        return np.array([-decode(row) @ PRECISION @ decode.jacobian(row) for row in z])

    def density(q):
        return -np.vecdot(q @ PRECISION, q) / 2

    return AeHmc(autoencoder, density, gradient, volume_correction=volume_correction, seed=1)


def network(rng, inputs, outputs, hidden):
    if not hidden:
        return Network(rng.normal(size=(outputs, inputs)), rng.normal(size=outputs))
    last = network(rng, hidden, outputs, 0)
    return Network(last.weights, last.bias, network(rng, inputs, hidden, 0))


def invertible(matrix, centre):
    inverse = np.linalg.inv(matrix)
    return Autoencoder(Network(inverse, -inverse @ centre), Network(matrix, centre))


def differences(function, x):
    return (
        np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(len(x))]).T
        / 2e-6
    )


@pytest.fixture(params=[0, 4], ids=["linear", "tanh"])
def random(request):
    rng = np.random.default_rng(0)
    return sampler(
        Autoencoder(network(rng, 3, 2, request.param), network(rng, 2, 3, request.param))
    )


def test_gradients_against_finite_differences(random):
    z = np.array([0.3, -0.2])
    kinetic = differences(lambda p: random.kinetic_energy(random.decode(p) - random.centre), z)
    np.testing.assert_allclose(random.kinetic_gradient(z), kinetic, rtol=1e-6)
    np.testing.assert_allclose(random.decode.jacobian(z), differences(random.decode, z), rtol=1e-6)


def test_volume_terms_against_finite_differences(random):
    def log_gramian(function, x):
        return np.log(np.linalg.svd(differences(function, x), compute_uv=False)).sum()

    theta, momentum = np.array([[0.1, 0.4, -0.3]]), np.array([[0.2, -0.1, 0.3]])
    starts = theta, random.centre + momentum
    ends = random.leapfrog(*map(random.encode, starts), 0.01, 3)
    expected = sum(log_gramian(random.decode, end[0]) for end in ends)
    expected += sum(log_gramian(random.encode, start[0]) for start in starts)
    assert random.propose(theta, momentum, 0.01, 3)[2] == pytest.approx(expected, abs=1e-5)
    without = sampler(Autoencoder(random.encode, random.decode), volume_correction=False)
    assert without.propose(theta, momentum, 0.01, 3)[2] == 0


def test_the_latent_leapfrog_is_reversible(random):
    q, p = np.array([[0.3, -0.2]]), np.array([[0.5, 0.1]])
    far_q, far_p = random.leapfrog(q, p, 0.05, 10)
    assert np.abs(far_q - q).max() > 0.01
    np.testing.assert_allclose(random.leapfrog(far_q, far_p, -0.05, 10), [q, p], atol=1e-9)
    # Flipping the momentum goes back only if the decoded kinetic energy is even.
    flipped = random.leapfrog(far_q, -far_p, 0.05, 10)
    assert np.allclose(flipped, [q, -p], atol=1e-9) == (random.decode.hidden is None)


def test_an_orthogonal_autoencoder_gives_the_steps_of_hmc():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    q, p = np.array([[1.0, 0, -1]]), np.array([[0.5, 0.2, 0.1]])
    proposed = sampler(invertible(turn, np.array([1.0, 2, 3]))).propose(q, p, 0.1, 7)
    before = (p**2).sum() / 2
    for _ in range(7):
        p = p - 0.05 * q @ PRECISION
        q = q + 0.1 * p
        p = p - 0.05 * q @ PRECISION
    np.testing.assert_allclose(proposed[0], q, atol=1e-12)
    assert proposed[1] == pytest.approx((p**2).sum() / 2 - before)
    assert proposed[2] == pytest.approx(0, abs=1e-12)


def test_an_invertible_autoencoder_is_exact_and_a_narrow_one_is_not():
    whole = invertible(np.array([[1, 0.3, 0], [0.2, 1.4, 0], [0.1, 0.3, 0.9]]), np.ones(3))
    narrow = Autoencoder(
        Network(whole.encode.weights[:2], whole.encode.bias[:2]),
        Network(whole.decode.weights[:, :2], whole.decode.bias),
    )
    for autoencoder, exact in ((whole, True), (narrow, False)):
        walk = Walk(np.ones((4, 3)), np.ones((4, 3)), np.full(4, 0.1))
        sampler(autoencoder).draw(walk, 400, adapt_from=0)
        draws = sampler(autoencoder).draw(walk, 1500).points
        assert matches(draws, 0, np.sqrt(np.diag(COVARIANCE))) == exact


@pytest.mark.parametrize(
    "model", [LINEAR, LINEAR.replace("X * beta", "(beta' * X')'")], ids=range(2)
)
@pytest.mark.parametrize("autoencoder", ["linear", "tanh"])
@pytest.mark.parametrize("method", ["paper", "ae-hmc"])
def test_draws_lie_on_the_decoders_surface_and_say_so(write, model, autoencoder, method):
    options = {"method": method, "autoencoder": autoencoder, "latent": 3, "draws": 300, "seed": 1}
    with pytest.warns(AestanWarning) as told:
        fit = aestan.fit(write(model), linear_problem()[0], **options)
    assert "approximate" in str(told[0].message)
    assert not fit._record.account.notes[1:]
    assert ("tanh(" in fit._record.program) == (autoencoder == "tanh")
    assert ("ae_folded_X" in fit._record.program) == (model == LINEAR)
    beta = fit.stan_variable("beta")
    rank = np.linalg.matrix_rank(beta - beta.mean(axis=0), tol=1e-6)
    assert 3 <= rank <= (11 if autoencoder == "tanh" else 3)  # the width of the last layer
    if method == "paper":
        assert fit._record.verdict.acceptance == 1


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_paper_samples_the_slice_and_not_its_square(write):
    data, mean, sd = linear_problem(columns=4)
    fit = aestan.fit(write(LINEAR), data, method="paper", latent=4, autoencoder="pca", seed=1)
    assert matches(chains(fit, "beta"), mean, sd)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_ae_hmc_mixes_and_agrees_with_paper(write):
    data, mean, sd = linear_problem(columns=60)
    options = {"latent": 5, "autoencoder": "pca", "seed": 1}
    own, paper = (aestan.fit(write(LINEAR), data, method=m, **options) for m in ("ae-hmc", "paper"))
    assert own.ok
    assert agreement_of_draws(chains(own, "beta"), chains(paper, "beta")).agrees
    assert not matches(chains(own, "beta"), mean, sd)


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_the_step_size_of_ae_hmc_adapts(write):
    options = {"method": "ae-hmc", "latent": 3, "autoencoder": "pca", "warmup": 1000, "seed": 1}
    fit = aestan.fit(write(LINEAR), linear_problem()[0], **options)
    # The chains share each iteration's number of steps, so the error is that of 1000 draws.
    assert fit._record.verdict.acceptance == pytest.approx(0.675, abs=0.025 + 3 * 0.47 / 1000**0.5)


@pytest.mark.parametrize("method", ["auto", "latent", "full"])
def test_tanh_is_refused_by_name_for_exact_methods(write, method):
    with pytest.raises(InputError, match=f'"tanh"` cannot serve `method="{method}"'):
        aestan.fit(write(LINEAR), method=method, autoencoder="tanh")
