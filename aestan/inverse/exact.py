"""The exact method: learn the informed subspace in windows, then move it and the residual in turn.

The split follows DILI (Cui, Law and Marzouk, 2016).
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.chains import Chain, Sampler, State, Transition, advance, run
from aestan.inverse.delayed_acceptance import DelayedAcceptance
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.pcn import Pcn
from aestan.inverse.prior import GaussianPrior, covariance_of
from aestan.inverse.split_moves import LatentMove, ResidualMove, Sweep, with_latent_gradient
from aestan.inverse.subspace import (
    Subspace,
    difference_gradient,
    fit_latent_gaussian,
    informed_subspace,
    leading_prior_modes,
)

# Shares of the warm-up. What they leave over runs the final transition.
_LEARNING_WINDOWS = (0.15, 0.15, 0.2, 0.25)
_TUNING_WINDOW = 0.2
_GRADIENTS_PER_WINDOW = 200
_DIFFERENCES_PER_WINDOW = 40

Gradient = Callable[[State], Array | None]


def warm_up_exact(
    chains: list[Chain],
    prior: GaussianPrior,
    fine: Likelihood,
    coarse: Likelihood | None,
    *,
    warmup: int,
    latent: int | None,
    coarse_steps: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Sampler:
    """Learn and tune on the cheapest model. The chains' states must be from that model."""
    cheap = coarse or fine
    gradient, per_window = _gradient_source(prior, cheap, fine, rng)
    windows = [int(share * warmup) for share in _LEARNING_WINDOWS]
    tuning = int(_TUNING_WINDOW * warmup)

    transition: Transition = Pcn(prior.mean, cheap)
    earlier: list[tuple[Array, Array]] = []
    for iterations in windows:
        states = _spaced_states(chains, transition, iterations, per_window, tick)
        latest = [(state.position, g) for state in states if (g := gradient(state)) is not None]
        subspace, moves = _learn_moves(earlier + latest, prior, cheap, latent)
        earlier, transition = latest, Sweep(moves)
        for chain in chains:
            chain.state = with_latent_gradient(chain.state, cheap, subspace)
    run(chains, transition, tuning, tick)

    if coarse is not None:
        palindrome = list(islice(cycle(moves), 2 * coarse_steps + 1))
        transition = delayed = DelayedAcceptance(Sweep(palindrome), fine)
        for chain in chains:
            chain.state = delayed.lift(chain.state)
    run(chains, transition, warmup - sum(windows) - tuning, tick)

    steps = {move.name.replace("acceptance_rate", "step_size"): move.step for move in moves}
    settings = {name: step.freeze() for name, step in steps.items()} | {"latent": subspace.size}
    return Sampler(chains, transition, settings, informed=subspace.encoder)


def _gradient_source(
    prior: GaussianPrior, cheap: Likelihood, fine: Likelihood, rng: np.random.Generator
) -> tuple[Gradient, int]:
    """The cheapest gradient to learn from, and how many a window can afford."""
    best = cheap if cheap.derivative else fine
    if best.derivative:
        return lambda state: best.gradient(state.position), _GRADIENTS_PER_WINDOW
    modes = leading_prior_modes(covariance_of(prior), rng)
    return partial(difference_gradient, cheap, modes=modes), _DIFFERENCES_PER_WINDOW


def _spaced_states(
    chains: list[Chain],
    transition: Transition,
    iterations: int,
    wanted: int,
    tick: Callable[[], object],
) -> list[State]:
    """Run a window, and return about `wanted` states from its last two thirds."""
    settled = iterations // 3
    stride = max(1, math.ceil((iterations - settled) * len(chains) / wanted))
    return [
        chain.state
        for iteration, _ in enumerate(advance(chains, transition, iterations, tick))
        if iteration >= settled and (iterations - 1 - iteration) % stride == 0
        for chain in chains
    ]


def _learn_moves(
    samples: list[tuple[Array, Array]],
    prior: GaussianPrior,
    likelihood: Likelihood,
    latent: int | None,
) -> tuple[Subspace, list[LatentMove | ResidualMove]]:
    """With nothing to learn from, the subspace is empty and the residual move is plain pCN."""
    subspace = Subspace(np.empty((0, prior.size)), np.empty((0, prior.size)))
    moves: list[LatentMove | ResidualMove] = []
    if samples:
        positions, gradients = map(np.array, zip(*samples, strict=True))
        subspace = informed_subspace(gradients, covariance_of(prior), latent)
    if subspace.size:
        codes = (positions - prior.mean) @ subspace.encoder.T
        fit = fit_latent_gaussian(codes, gradients @ subspace.decoder.T)
        moves.append(LatentMove(prior.mean, likelihood, subspace, fit))
    if subspace.size < prior.size:
        moves.append(ResidualMove(prior.mean, likelihood, subspace))
    return subspace, moves
