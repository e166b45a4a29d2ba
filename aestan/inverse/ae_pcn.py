"""The paper's AE-pCN: z* = z₀ + ρ(z − z₀) + β(encode(m + ξ) − z₀), judged at decode(z*).

Here z₀ encodes the prior mean m. The draws lie on the decoder's surface, so they are approximate.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.autoencoder.reconstruction import fit_reconstruction
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inverse.chains import Chain, DrawNoise, Randomness, Sampler, State, advance
from aestan.inverse.covariance import LowRankCovariance
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.pcn import Pcn, warm_up_pcn
from aestan.inverse.prior import GaussianPrior, covariance_of

_PRE_SAMPLING_SHARE = 0.8
_BURN_IN_SHARE = 0.25
_PRE_SAMPLES_WANTED = 1000
_FEWEST_PRE_SAMPLES = 5


def warm_up_ae_pcn(
    chains: list[Chain],
    prior: GaussianPrior,
    likelihood: Likelihood,
    *,
    warmup: int,
    latent: int,
    kind: str,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Sampler:
    """Pre-sample by pCN, train the autoencoder, and tune pCN in its latent space."""
    iterations = int(_PRE_SAMPLING_SHARE * warmup)
    wanted = max(_PRE_SAMPLES_WANTED, 3 * latent)
    samples = _pre_sample(chains, Pcn(prior.mean, likelihood), iterations, wanted, tick)
    latent = min(latent, len(samples) - 1)
    autoencoder = fit_reconstruction(samples, latent, kind=kind, seed=int(rng.integers(2**31)))

    project: Callable[[Array], Array]
    target: Callable[[Array], float]
    if kind == "tanh":
        project, decode = autoencoder.encode, autoencoder.decode
        noise, target = _encoded_noise(autoencoder, prior), lambda z: likelihood(decode(z))
    else:
        # An affine decoder commutes with the proposal, so the chain can hold decoded positions.
        # Decoding the noise in batches is several times faster than decoding each proposal.
        project, target = lambda u: autoencoder.decode(autoencoder.encode(u)), likelihood
        noise = _reconstructed_noise(autoencoder, prior)
    for chain in chains:
        position = project(chain.state.position)
        chain.state = State(position, target(position))
        chain.randomness = Randomness(chain.randomness.rng, noise)

    sampler = warm_up_pcn(chains, project(prior.mean), target, warmup - iterations, tick)
    return replace(
        sampler,
        settings={**sampler.settings, "latent": latent},
        decode=autoencoder.decode if kind == "tanh" else None,
    )


def _pre_sample(
    chains: list[Chain], transition: Pcn, iterations: int, wanted: int, tick: Callable[[], object]
) -> Array:
    """Return at most about `wanted` distinct positions, from after the burn-in."""
    burn_in = int(_BURN_IN_SHARE * iterations)
    stride = max(1, math.ceil((iterations - burn_in) * len(chains) / wanted))
    visited: list[list[Array]] = [[] for _ in chains]
    for iteration, _ in enumerate(advance(chains, transition, iterations, tick)):
        if iteration >= burn_in and iteration % stride == 0:
            for positions, chain in zip(visited, chains, strict=True):
                if not positions or positions[-1] is not chain.state.position:
                    positions.append(chain.state.position)
    samples = np.array([position for positions in visited for position in positions])
    if len(samples) < _FEWEST_PRE_SAMPLES:
        raise InputError(
            f"The warm-up found {len(samples)} distinct pre-samples, too few to train an "
            "autoencoder. Raise `warmup`."
        )
    return samples


def _encoded_noise(autoencoder: Autoencoder, prior: GaussianPrior) -> DrawNoise:
    encode, covariance = autoencoder.encode, covariance_of(prior)
    centre = encode(prior.mean)
    return lambda rng, count: encode(prior.mean + covariance.draw(rng, count)) - centre


def _reconstructed_noise(autoencoder: Autoencoder, prior: GaussianPrior) -> DrawNoise:
    """Encoded prior noise is N(0, ECEᵀ), so it needs no draw in the full space."""
    encoder = autoencoder.encode.weights
    variances, axes = np.linalg.eigh(covariance_of(prior).multiply(encoder) @ encoder.T)
    root = axes * np.sqrt(np.maximum(variances, 0))
    return LowRankCovariance(root.T @ autoencoder.decode.weights.T).draw
