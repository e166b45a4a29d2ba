"""The likelihood-informed subspace: a linear autoencoder whose code is white under the prior.

It keeps the directions in which the log-likelihood's curvature or gradient is large against the
prior (Zahm et al., 2022). The code z and the residual are independent under the prior, so each can
move alone.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.chains import State
from aestan.inverse.covariance import Covariance
from aestan.inverse.likelihood import Likelihood

MOST_DIRECTIONS = 128
_INFORMED = 0.02
_RANK_TOLERANCE = 1e-11
_PRIOR_MODES = 64
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Subspace:
    """z = encoder·(u − m). Both are (d, D), with decoder = encoder·C and encoder·decoderᵀ = I."""

    encoder: Array
    decoder: Array

    @property
    def size(self) -> int:
        return len(self.encoder)

    def residual(self, offset: Array) -> Array:
        """The part of a change in u that leaves z alone."""
        return np.asarray(offset - (self.encoder @ offset) @ self.decoder)


def informed_subspace(rows: Array, covariance: Covariance, latent: int | None) -> Subspace:
    """Keep `latent` directions of rowsᵀ·rows, or those that are not negligible beside the prior."""
    if not len(rows):
        return Subspace(rows, rows)
    if latent is None:
        return _leading_span(rows, covariance, MOST_DIRECTIONS, floor=_INFORMED)
    return _leading_span(rows, covariance, latent)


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
