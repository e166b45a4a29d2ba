"""The marginal of t as draws show it. Laplace's peak can be far from typical."""

from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.layers import Triangular
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack


@dataclass(frozen=True)
class SharedDraws:
    t: Array
    scores: Array  # the slopes of the log density along t at fixed ξ, whose mean is the marginal's

    @staticmethod
    def of(layer: Triangular, samples: Presamples) -> "SharedDraws":
        seen, marginal = samples.behind(Stack((layer,))), layer.marginal
        z, g = (part[:, : len(marginal.shift)] for part in (seen.points, seen.gradients))
        t, slope, curve = marginal.bent(marginal.mixed(z))
        return SharedDraws(t, (g @ np.linalg.inv(marginal.root) - curve / slope) / slope)

    def recentred(self, marginal: Marginal) -> Marginal:
        """The same bends, behind the draws' mean and covariance."""
        w = marginal.straightened(self.t)
        _, slope, curve = marginal.bent(w)
        shift, root = _moments(w, self.scores * slope + curve / slope)
        return replace(marginal, shift=shift, root=root)


def change(old: Marginal, new: Marginal) -> float:
    """The most that a mean moved, in thirds of an SD, or an SD in its logarithm."""
    sds = np.linalg.norm(np.linalg.solve(old.root, new.root), axis=1)
    return float(max(np.abs(old.unmixed(new.shift)).max() / 3, np.abs(np.log(sds)).max()))


def _moments(w: Array, g: Array) -> tuple[Array, Array]:
    """The mean and a root of the covariance. Where the layer fits, gradients remove their noise.

    By Stein's identity g has mean zero and cov(w, g) = −I, so it serves as a control variate.
    """
    count, size = w.shape
    centred, scores = w - w.mean(axis=0), g - g.mean(axis=0)
    slopes = np.linalg.solve(scores.T @ scores + 1e-9 * count * np.eye(size), scores.T @ centred)
    rest = centred - scores @ slopes
    sizes, axes = np.linalg.eigh(rest.T @ rest / count - (slopes + slopes.T) / 2)
    covariance = axes * np.maximum(sizes, (centred @ axes).var(axis=0) / 2 + 1e-6) @ axes.T
    return w.mean(axis=0) - g.mean(axis=0) @ slopes, np.linalg.cholesky(covariance)
