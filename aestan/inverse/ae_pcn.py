"""The paper's AE-pCN: z* = z₀ + ρ(z − z₀) + β(encode(m + ξ) − z₀), judged at decode(z*).

Here z₀ encodes the prior mean m. The draws lie on the decoder's surface, so they are approximate.
"""

from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.autoencoder.reconstruction import fit_reconstruction
from aestan.common.arrays import Array, generator
from aestan.common.errors import InputError
from aestan.inverse.chains import Chain, DrawNoise, Kernel, State, start_tuning
from aestan.inverse.covariance import LowRankCovariance
from aestan.inverse.model import Model
from aestan.inverse.pcn import Pcn, warm_up_pcn
from aestan.inverse.runner import Runner

_PRE_SAMPLING_SHARE = 0.8
_BURN_IN_SHARE = 0.25
_PRE_SAMPLES_WANTED = 1000
_FEWEST_PRE_SAMPLES = 5


@dataclass(frozen=True)
class AffinePcn(Pcn):
    """An affine decoder commutes with the proposal, so the chain can hold decoded positions.

    Decoding the noise in batches is several times faster than decoding each proposal.
    """

    centre: Array
    noise_factor: Array

    @property
    def latent(self) -> int:
        return len(self.noise_factor)

    def prior(self, model: Model) -> tuple[Array, DrawNoise]:
        return self.centre, LowRankCovariance(self.noise_factor).draw


@dataclass(frozen=True)
class EncodedPcn(Pcn):
    """For any autoencoder. The chain holds codes, and `centre` is that of the prior mean."""

    centre: Array
    autoencoder: Autoencoder

    @property
    def latent(self) -> int:
        return self.autoencoder.latent

    def decode(self, position: Array) -> Array:
        return self.autoencoder.decode(position)

    def prior(self, model: Model) -> tuple[Array, DrawNoise]:
        def draw(rng: np.random.Generator, count: int) -> Array:
            fields = model.prior.mean + model.covariance.draw(rng, count)
            return self.autoencoder.encode(fields) - self.centre

        return self.centre, draw


def warm_up_ae_pcn(
    runner: Runner, chains: list[Chain], *, warmup: int, latent: int, kind: str, seed: int
) -> Kernel:
    """Pre-sample by pCN, train the autoencoder, and tune pCN in its latent space."""
    model, iterations = runner.model, int(_PRE_SAMPLING_SHARE * warmup)
    samples = _pre_sample(runner, chains, iterations, max(_PRE_SAMPLES_WANTED, 3 * latent))
    training_seed = int(generator(seed, "training").integers(2**31))
    latent = min(latent, len(samples) - 1)
    autoencoder = fit_reconstruction(samples, latent, kind=kind, seed=training_seed)

    points = np.array([model.prior.mean, *(chain.state.position for chain in chains)])
    kernel: Pcn
    if kind == "tanh":
        centre, *positions = autoencoder.encode(points)
        kernel = EncodedPcn(centre, autoencoder)
    else:
        centre, *positions = autoencoder.decode(autoencoder.encode(points))
        kernel = AffinePcn(centre, _reconstructed_noise_factor(autoencoder, model))
    for chain, position in zip(chains, positions, strict=True):
        chain.state = State(position, model.cheap(kernel.decode(position)))
        chain.randomness.discard_batch()
    return warm_up_pcn(runner, chains, kernel, warmup - iterations)


def _pre_sample(runner: Runner, chains: list[Chain], iterations: int, wanted: int) -> Array:
    """Return at most about `wanted` distinct positions, from after the burn-in."""
    kernel, burn_in = Pcn(), int(_BURN_IN_SHARE * iterations)
    start_tuning(chains, kernel)
    runner.advance(kernel, chains, burn_in)
    visited = runner.advance(kernel, chains, iterations - burn_in, -(-wanted // len(chains)))
    samples = [
        state.position
        for states in visited
        for index, state in enumerate(states)
        if not index or not np.array_equal(state.position, states[index - 1].position)
    ]
    if len(samples) < _FEWEST_PRE_SAMPLES:
        raise InputError(
            f"The warm-up found {len(samples)} distinct pre-samples, too few to train an "
            "autoencoder. Raise `warmup`."
        )
    return np.array(samples)


def _reconstructed_noise_factor(autoencoder: Autoencoder, model: Model) -> Array:
    """Encoded prior noise is N(0, ECEᵀ), so it needs no draw in the full space."""
    encoder = autoencoder.encode.weights
    variances, axes = np.linalg.eigh(model.covariance.multiply(encoder) @ encoder.T)
    root = axes * np.sqrt(np.maximum(variances, 0))
    return np.asarray(root.T @ autoencoder.decode.weights.T)
