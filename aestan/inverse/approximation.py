"""A Gaussian near the posterior: fitted in the informed subspace, and the prior outside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.whitening import whitening
from aestan.common.arrays import Array
from aestan.inverse.chains import State
from aestan.inverse.model import Model
from aestan.inverse.subspace import Subspace, informed_subspace

_PSEUDO_SAMPLES = 10


@dataclass(frozen=True)
class Approximation:
    """The code z is near N(mean, diag(sd²)). The narrowest directions come first."""

    subspace: Subspace
    mean: Array
    sd: Array

    @property
    def curvature(self) -> Array:
        """Rows R, such that RᵀR is what the likelihood adds to the prior's precision."""
        return np.sqrt(np.maximum(self.sd**-2 - 1, 0))[:, None] * self.subspace.encoder


def approximate(
    model: Model, states: Sequence[State], curvature: Array | None, latent: int | None
) -> Approximation:
    """Fit to those states that have a gradient. `curvature` is an earlier guess, if any."""
    usable = [state for state in states if state.gradient is not None]
    shape = len(usable), model.prior.size
    gradients = np.reshape([state.gradient for state in usable], shape)
    rows = gradients / np.sqrt(max(len(usable), 1))
    if curvature is not None and usable:
        rows = np.vstack([rows, curvature]) / np.sqrt(2)
    subspace = informed_subspace(rows, model.covariance, latent)
    if not subspace.size:
        return Approximation(subspace, np.empty(0), np.empty(0))

    codes = (np.array([state.position for state in usable]) - model.prior.mean) @ subspace.encoder.T
    slopes = gradients @ subspace.decoder.T
    scores = slopes - codes
    if curvature is None:
        root, mean = _fitted_root(codes, scores, _guess_from_slopes(slopes)), codes.mean(axis=0)
    else:
        root = _fitted_root(codes, scores, _guess_from_curvature(curvature @ subspace.decoder.T))
        # A Newton step from the draws' mean: exact for a Gaussian, however few they are.
        mean = codes.mean(axis=0) + scores.mean(axis=0) @ root @ root.T
    axes, sd, _ = np.linalg.svd(root)
    turn = np.ascontiguousarray(axes.T[::-1])
    turned = Subspace(turn @ subspace.encoder, turn @ subspace.decoder)
    return Approximation(turned, turn @ mean, sd[::-1].copy())


def _fitted_root(codes: Array, scores: Array, guess: Array) -> Array:
    """A root of the S that solves S·cov(scores)·S = cov(codes), shrunk toward the root `guess`.

    For a Gaussian, S is the covariance however poorly the draws mixed.
    """
    spread = _shrunk_moment(np.linalg.solve(guess, codes.T).T)
    axes, stretch = whitening(spread, _shrunk_moment(scores @ guess))
    return np.asarray(guess @ axes * stretch)


def _guess_from_slopes(slopes: Array) -> Array:
    """A direction of precision 1 + a has a mean squared slope of a²/(1 + a)."""
    power = (slopes**2).mean(axis=0)
    return np.diag((1 + (power + np.sqrt(power**2 + 4 * power)) / 2) ** -0.5)


def _guess_from_curvature(rows: Array) -> Array:
    strengths, axes = np.linalg.eigh(rows.T @ rows)
    return np.asarray(axes / np.sqrt(1 + np.maximum(strengths, 0)))


def _shrunk_moment(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    moment = centred.T @ centred + _PSEUDO_SAMPLES * np.eye(rows.shape[1])
    return moment / (len(rows) + _PSEUDO_SAMPLES)
