"""The Metropolis-Hastings step that puts back what the latent program leaves out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.common.arrays import Array

LogDensity = Callable[[Array], Array]

_HIGHEST_WEIGHT = 2.5  # in log, above the median


@dataclass(frozen=True)
class Corrected:
    """For each chain and step, the index of the proposal that is the draw."""

    held: Array
    accepted: Array  # of each proposal


def with_residual(
    coordinates: Coordinates, on_slice: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Proposals θ = μ + Wz + s·e with e = P·N(0, I), and ½‖e‖²."""
    residual = coordinates.residual(rng.standard_normal(on_slice.shape))
    return on_slice + coordinates.scale * residual, np.vecdot(residual, residual) / 2


def weights_at(coordinates: Coordinates, points: Array, density: Array, at: LogDensity) -> Array:
    """log w = log π(θ) − log π(μ + Wz) + ½‖e‖², for given θ whose `density` is known."""
    residual = coordinates.residual((points - coordinates.mean) / coordinates.scale)
    return density - at(points - coordinates.scale * residual) + np.vecdot(residual, residual) / 2


def has_outlying_weight(log_weights: Array) -> bool:
    """Among draws of the posterior, one marks mass that proposals seldom reach."""
    return not log_weights.max() - np.median(log_weights) < _HIGHEST_WEIGHT


def independence_chains(log_weights: Array, rng: np.random.Generator) -> Corrected:
    """Accept with probability min(1, w*/w), for (chains, draws) proposals. A NaN rejects.

    The step is exact only if a proposal is independent of the state, and neighbours in a Markov
    chain are not. So each chain takes its proposals in random order. What it kept then goes back
    into Stan's order, where R-hat and ESS still see the latent chain's autocorrelation.
    """
    held = np.empty(log_weights.shape, dtype=int)
    accepted = np.zeros(log_weights.shape, dtype=bool)
    for chain, row in enumerate(np.where(np.isfinite(log_weights), log_weights, -np.inf)):
        order, weights = rng.permutation(len(row)).tolist(), row.tolist()
        allowances = rng.exponential(size=len(row)).tolist()
        current = next((index for index in order if weights[index] > -np.inf), order[0])
        for step, proposal in enumerate(order):
            if weights[proposal] + allowances[step] > weights[current]:
                current = proposal
                accepted[chain, proposal] = True
            held[chain, step] = current
    return Corrected(np.sort(held, axis=1), accepted)
