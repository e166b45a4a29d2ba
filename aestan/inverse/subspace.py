"""The likelihood-informed subspace: a linear autoencoder whose code is white under the prior.

It keeps the directions in which the log-likelihood's gradient is large against the prior (Zahm et
al., 2022). The code z and the residual are independent under the prior, so each can move alone.
"""

from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.whitening import whitening
from aestan.common.arrays import Array
from aestan.inverse.chains import State
from aestan.inverse.covariance import Covariance
from aestan.inverse.likelihood import Likelihood

_INFORMED = 0.02
_MOST_DIRECTIONS = 128
_RANK_TOLERANCE = 1e-11
_PRIOR_MODES = 64
_DIFFERENCE_STEP = 1e-4
_PSEUDO_SAMPLES = 10


@dataclass(frozen=True)
class Subspace:
    """z = encoder·(u − m). Both are (d, D), with decoder = encoder·C and encoder·decoderᵀ = I."""

    encoder: Array
    decoder: Array

    @property
    def size(self) -> int:
        return len(self.encoder)


@dataclass(frozen=True)
class LatentGaussian:
    """An approximation to the posterior of z: z = mean + root·w, with w near N(0, I)."""

    mean: Array
    root: Array
    inverse_root: Array


def informed_subspace(gradients: Array, covariance: Covariance, latent: int | None) -> Subspace:
    """Keep `latent` directions, or those whose mean squared whitened gradient is not negligible."""
    rows = gradients / np.sqrt(len(gradients))
    if latent is None:
        return _leading_span(rows, covariance, _MOST_DIRECTIONS, floor=_INFORMED)
    return _leading_span(rows, covariance, latent)


def fit_latent_gaussian(codes: Array, gradients: Array) -> LatentGaussian:
    """Fit to draws of z and the log-likelihood's gradients in z, by solving S·cov(g)·S = cov(z).

    Here g is the posterior's score. For a Gaussian this holds however poorly the draws mixed.
    """
    # A direction of precision 1 + a has mean squared gradient a²/(1 + a), which gives a diagonal
    # guess that keeps the fit sound when the draws are few.
    power = (gradients**2).mean(axis=0)
    precision = 1 + (power + np.sqrt(power**2 + 4 * power)) / 2
    scale = np.sqrt(precision)
    spread, sharpness = _shrunk_moment(codes * scale), _shrunk_moment((gradients - codes) / scale)
    axes, stretch = whitening(spread, sharpness)
    root = (axes * stretch) @ axes.T / scale[:, None]
    return LatentGaussian(codes.mean(axis=0), root, np.linalg.inv(root))


def leading_prior_modes(covariance: Covariance, rng: np.random.Generator) -> Subspace:
    """The prior's widest directions, by subspace iteration."""
    rows = rng.standard_normal((min(_PRIOR_MODES, covariance.size), covariance.size))
    for _ in range(4):
        rows = np.linalg.qr(covariance.multiply(rows).T)[0].T
    return _leading_span(rows, covariance, len(rows))


def difference_gradient(likelihood: Likelihood, state: State, modes: Subspace) -> Array | None:
    """The gradient within `modes`, by forward differences; None at the edge of the support."""
    shifted = [likelihood(state.position + _DIFFERENCE_STEP * mode) for mode in modes.decoder]
    slopes = (np.array(shifted) - state.log_likelihood) / _DIFFERENCE_STEP
    return slopes @ modes.encoder if np.isfinite(slopes).all() else None


def _leading_span(rows: Array, covariance: Covariance, most: int, floor: float = 0.0) -> Subspace:
    coloured = covariance.multiply(rows)
    strengths, mixtures = np.linalg.eigh(coloured @ rows.T)
    kept = np.flatnonzero(strengths > max(floor, _RANK_TOLERANCE * strengths[-1]))[::-1][:most]
    weights = (mixtures[:, kept] / np.sqrt(strengths[kept])).T
    encoder, decoder = weights @ rows, weights @ coloured
    # Exactness rests on encoder·decoderᵀ = I, which rounding spoils for the weakest directions.
    repair = np.linalg.inv(np.linalg.cholesky(encoder @ decoder.T))
    return Subspace(repair @ encoder, repair @ decoder)


def _shrunk_moment(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    moment = centred.T @ centred + _PSEUDO_SAMPLES * np.eye(rows.shape[1])
    return moment / (len(rows) + _PSEUDO_SAMPLES)
