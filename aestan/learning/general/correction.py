"""The mode is not typical, unless x is Gaussian. Gradients at the layer's draws tell how far.

This is a step of Gaussian variational inference, with a mean and a scale that are linear in t.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.layers import Triangular
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.interpolation import Interpolation
from aestan.learning.general.structure import Structure
from aestan.learning.probing import behind

_OUTLYING, _MOST_CHANGE, _CLIPPED = 5.0, 4.0, 3.0
_WALL = 10.0  # a draw beyond an exponential wall would outweigh all the others


def correction(
    structure: Structure, fit: Interpolation, rng: np.random.Generator
) -> tuple[Callable[[float], Triangular], float]:
    """The layer after any share of a step, and its misfit per value before."""
    layer, smoother, count = fit.layer, fit.smoother, fit.w.shape[1]
    z = rng.standard_normal((limits.PAIRS, len(layer.places)))
    mirrored = np.hstack([z[:, :count], -z[:, count:]])
    both = np.stack([z, mirrored])
    gradients = behind(structure.hessians.evaluate, Stack((layer,)))(np.concatenate(both))[
        1
    ].reshape(both.shape)
    misfits = np.clip((both + gradients)[..., count:], -_WALL, _WALL)
    sizes = np.nan_to_num((misfits**2).mean(axis=(0, 2)), nan=np.inf)
    is_usual = sizes <= _OUTLYING * (misfit := float(np.median(sizes)))
    if not np.isfinite(misfit):
        return lambda _: layer, np.inf
    xi, (first, second) = z[is_usual, count:], misfits[:, is_usual]

    drawn, fitted = (
        np.column_stack([np.ones(len(own)), _CLIPPED * np.tanh(own / _CLIPPED)])
        for own in (z[is_usual, :count], layer.marginal.unmixed(fit.w))
    )
    groups = structure.variable_of[structure.hessians.places]
    pulls = _shrunk(drawn, (first + second) / 2, groups)
    slack = _shrunk(drawn, xi * (first - second) / 2 / (xi**2).mean(axis=0), groups)
    curvature = np.clip(1 - slack[0], 1 / _MOST_CHANGE, _MOST_CHANGE)
    widening = fitted[:, 1:] @ slack[1:] / (2 * np.maximum(curvature, 1)) - np.log(curvature) / 2
    shift = fitted @ pulls / np.maximum(curvature, 1)

    def stepped(share: float) -> Triangular:
        before = layer.inner.at(smoother.units)
        inner = smoother.fit(before + share * widening)
        mean = layer.mean.at(smoother.units) + share * shift
        mean = smoother.fit(mean * np.exp(before - inner.at(smoother.units)))
        return replace(layer, inner=inner, mean=mean)

    return stepped, misfit


def _shrunk(features: Array, values: Array, groups: Array) -> Array:
    """Regressions of each column. Noise is shrunk away, toward the mean of its variable."""
    found = np.linalg.lstsq(features, values)[0]
    spare = max(len(values) - features.shape[1], 1)
    noise = ((values - features @ found) ** 2).sum(axis=0) / spare**2
    for group in np.unique(groups):
        own, variance = found[:, groups == group], noise[groups == group]
        mean = own.mean(axis=1, keepdims=True)
        signal = np.maximum(((own - mean) ** 2).mean(axis=1, keepdims=True) - variance.mean(), 0)
        kept = np.maximum(1 - 2 * variance.mean() / len(variance) / (mean**2 + 1e-300), 0)
        found[:, groups == group] = kept * mean + (own - mean) * signal / (
            signal + variance + 1e-300
        )
    return found
