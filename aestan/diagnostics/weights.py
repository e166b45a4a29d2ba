"""Tails: of an independence proposal's weights, and of the draws themselves."""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import log_sd_error

_FEWEST_IN_TAIL = 5
_OUTLYING = 8  # SDs; columns without such a draw are spared the fit
_UNRELIABLE_SD = 0.1


def predicted_acceptance(log_weights: Array) -> float:
    """From weights at draws of the target: E min(v, v′) for v = 1/w, which has mean 1 there."""
    if not np.isfinite(log_weights).all():
        return 0.0
    inverse = np.sort(np.exp(log_weights.min() - log_weights))
    count = len(inverse)
    times_smaller = 2 * np.arange(count - 1, -1, -1)
    return float(times_smaller @ inverse / (count * (count - 1)) / inverse.mean())


def heavy_tailed(draws: Array) -> Array:
    """Which columns of (chains, draws, columns) have an SD that hangs on a few outlying draws.

    A Pareto k above ½ means no variance, but k comes out too low until chains go far into the tail.
    """
    flat = draws.reshape(-1, draws.shape[2])
    with np.errstate(all="ignore"):
        mean = flat.mean(axis=0)
        farthest = np.maximum(flat.max(axis=0) - mean, mean - flat.min(axis=0))
        heavy = farthest > _OUTLYING * flat.std(axis=0)
        for column in np.flatnonzero(heavy):
            distances = np.abs(flat[:, column] - np.median(flat[:, column]))
            heavy[column] = (
                pareto_k(np.log(distances)) > 0.5
                or log_sd_error(draws[..., column, None])[0] > _UNRELIABLE_SD
            )
    return heavy


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' tail (Vehtari et al. 2024), by Zhang and Stephens's estimate."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    count = int(np.ceil(min(len(finite) / 5, 3 * np.sqrt(len(finite)))))
    if count < _FEWEST_IN_TAIL:
        return float("nan")
    weights = np.exp(finite[-count - 1 :] - finite[-1])
    excess = weights[1:] - weights[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if quartile <= 0:
        return float("nan")
    size = 30 + int(np.sqrt(count))
    grid = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    likelihood = count * (np.log(-grid / shapes) - shapes - 1)
    posterior = np.exp(likelihood - likelihood.max())
    shape = np.log1p(-(grid @ posterior / posterior.sum()) * excess).mean()
    return float((count * shape + 5) / (count + 10))
