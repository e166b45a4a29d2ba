"""The exact method's warm-up: a Laplace start, then windows that refit it to the chains' draws.

The split into an informed subspace and a residual follows DILI (Cui, Law and Marzouk, 2016).
"""

import math
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.inverse.approximation import approximate
from aestan.inverse.chains import Chain, Kernel, State, end_tuning, start_tuning
from aestan.inverse.delayed_acceptance import DelayedAcceptance, lift
from aestan.inverse.laplace import climb, curvature_at, gradient_is_wrong
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.model import Model
from aestan.inverse.pcn import Pcn
from aestan.inverse.runner import Runner
from aestan.inverse.split_moves import Sweep
from aestan.inverse.subspace import (
    MOST_DIRECTIONS,
    Subspace,
    difference_gradient,
    leading_prior_modes,
)

# Shares of the warm-up. What they leave over runs the final kernel.
_LEARNING_WINDOWS = (0.15, 0.15, 0.2, 0.25)
_TUNING_WINDOW = 0.2
_GRADIENTS_PER_WINDOW = 200
_DIFFERENCES_PER_WINDOW = 40
_COARSE_SWEEPS = 5
_COARSE_SWEEPS_WITH_GRADIENT = 1


def warm_up_exact(
    runner: Runner,
    chains: list[Chain],
    *,
    warmup: int,
    latent: int | None,
    coarse_steps: int | None,
    seed: int,
) -> tuple[Kernel, list[str]]:
    """Learn and tune on the cheapest model. Also returns what the caller should be told."""
    model, rng = runner.model, generator(seed, "learning")
    windows = [int(share * warmup) for share in _LEARNING_WINDOWS]
    tuning = int(_TUNING_WINDOW * warmup)

    derivative, notes = _with_derivative(model).derivative, []
    if derivative and _mostly_wrong(model, chains, rng):
        notes.append(
            f"{derivative.name} disagrees with finite differences at the starting points, so it "
            "was not used. That costs speed and not accuracy. Check its sign and scale, and "
            "that it leaves out the prior."
        )
        derivative = None
    if derivative:
        sweep = _learn_from_gradients(runner, chains, windows, latent)
    else:
        sweep = _learn_from_differences(runner, chains, windows, latent, rng)
    start_tuning(chains, sweep)
    runner.advance(sweep, chains, tuning)

    kernel: Kernel = sweep
    if model.coarse is not None:
        usual = _COARSE_SWEEPS_WITH_GRADIENT if sweep.uses_gradient else _COARSE_SWEEPS
        kernel = DelayedAcceptance(sweep, coarse_steps or usual)
        for chain in chains:
            chain.state = lift(model, chain.state)
    runner.advance(kernel, chains, warmup - sum(windows) - tuning)
    end_tuning(chains)
    return kernel, notes


def _learn_from_gradients(
    runner: Runner, chains: list[Chain], windows: list[int], latent: int | None
) -> Sweep:
    model, workers = runner.model, runner.workers
    uses_gradient = model.cheap.derivative is not None
    started = workers.map(_laplace_start, latent or MOST_DIRECTIONS, chains)
    chains[:] = [chain for chain, _ in started]
    curvature = np.vstack([rows for _, rows in started]) / math.sqrt(len(chains))
    fit = approximate(model, [chain.state for chain in chains], curvature, latent)
    earlier: list[State] = []
    for iterations in windows:
        latest = _window(runner, Sweep(fit, uses_gradient), chains, iterations)
        if not uses_gradient:
            latest = workers.map(_with_fine_gradient, None, latest)
        if latest:
            fit, earlier = approximate(model, earlier + latest, fit.curvature, latent), latest
    return Sweep(fit, uses_gradient)


def _learn_from_differences(
    runner: Runner,
    chains: list[Chain],
    windows: list[int],
    latent: int | None,
    rng: np.random.Generator,
) -> Sweep:
    modes = leading_prior_modes(runner.model.covariance, rng)
    kernel: Kernel = Pcn()
    earlier: list[State] = []
    for iterations in windows:
        states = _window(runner, kernel, chains, iterations, _DIFFERENCES_PER_WINDOW)
        latest = runner.workers.map(_with_differences, modes, states)
        fit = approximate(runner.model, earlier + latest, None, latent)
        kernel, earlier = Sweep(fit, uses_gradient=False), latest
    return Sweep(fit, uses_gradient=False)


def _window(
    runner: Runner,
    kernel: Kernel,
    chains: list[Chain],
    iterations: int,
    wanted: int = _GRADIENTS_PER_WINDOW,
) -> list[State]:
    """Run a window, and return about `wanted` states from its last two thirds."""
    start_tuning(chains, kernel)
    runner.advance(kernel, chains, iterations // 3)
    rest, each = iterations - iterations // 3, math.ceil(wanted / len(chains))
    return [state for states in runner.advance(kernel, chains, rest, each) for state in states]


def _with_derivative(model: Model) -> Likelihood:
    """The cheapest likelihood that has a gradient, if any has."""
    return model.cheap if model.cheap.derivative else model.fine


def _mostly_wrong(model: Model, chains: list[Chain], rng: np.random.Generator) -> bool:
    """One start may lie at a kink, so the chains vote."""
    wrong = [
        gradient_is_wrong(_with_derivative(model), model.covariance, chain.state.position, rng)
        for chain in chains
    ]
    return 2 * sum(wrong) > len(wrong)


def _laplace_start(model: Model, most: int, chain: Chain) -> tuple[Chain, Array]:
    chain, likelihood = chain.copy(), _with_derivative(model)
    top = climb(likelihood, model.covariance, chain.state.position)
    rows = curvature_at(likelihood, model.covariance, top, most, chain.randomness.rng)
    chain.state = replace(top, log_likelihood=model.cheap(top.position))
    return chain, rows


def _with_fine_gradient(model: Model, _: None, state: State) -> State:
    return replace(state, gradient=model.fine.gradient(state.position))


def _with_differences(model: Model, modes: Subspace, state: State) -> State:
    return replace(state, gradient=difference_gradient(model.cheap, state, modes))
