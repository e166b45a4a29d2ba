"""What plain Stan would take, as draws from any coordinates show it."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array, generator
from aestan.layers import Subspace
from aestan.layers.stack import Stack
from aestan.learning import limits

_MOST_DRAWS = 300


def plain_steps(samples: Presamples, reduction: Stack) -> float:
    """Per effective draw. With each SD made one, a step goes as (Σ precision²)^−¼, and the way
    to go as the SDs of the widest directions."""
    chosen = slice(None, None, max(1, len(samples) // _MOST_DRAWS))
    theta = reduction.ends(samples.points[chosen], generator(0, "plain"))[0]
    gradients = samples.gradients[chosen]
    for layer in reduction.layers:  # the directions that it drops are wide, and add no stiffness
        assert isinstance(layer, Subspace)
        gradients = replace(layer, scale=1 / layer.scale).push(gradients)
    x, h = Presamples(theta, gradients).standardised(theta.std(axis=0) + 1e-300)
    length = np.sqrt(_squared_trace(x) / x.shape[1])
    return float(np.nan_to_num(limits.PLAIN_STEPS * length * _squared_trace(h) ** 0.25, nan=1e9))


def _squared_trace(rows: Array) -> float:
    """Of the square of their covariance, by products of rows that are far apart in time."""
    first, second = np.array_split(rows, 2)
    return float(((first @ second.T) ** 2).mean())
