"""The Metropolis-Hastings step that puts back what the latent program leaves out."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.weights import predicted_acceptance

_HIGHEST_WEIGHT = 2.5  # in log, above the median


@dataclass(frozen=True)
class Corrected:
    """For each chain and step, the index of the proposal that is the draw."""

    held: Array
    accepted: Array  # of each proposal


def can_correct(log_weights: Array, least_acceptance: float, held_out: int = 0) -> bool:
    """From weights at draws of the posterior. An outlier marks mass that proposals seldom reach."""
    accepts = predicted_acceptance(log_weights[-held_out:]) >= least_acceptance
    return accepts and bool(log_weights.max() - np.median(log_weights) < _HIGHEST_WEIGHT)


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
