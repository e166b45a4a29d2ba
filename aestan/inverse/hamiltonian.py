"""Hamiltonian Monte Carlo on function space (Beskos et al., 2011), around the fitted Gaussian.

Write the posterior as exp(ψ) times that Gaussian. A step rotates position and velocity, which is
the Gaussian's exact flow, between two half kicks by ∇ψ. So only ψ limits the step size: it is
constant for a linear problem, and does not steepen as the mesh is refined.
"""

import math
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.approximation import Approximation
from aestan.inverse.chains import Chain, Rates, State
from aestan.inverse.model import Model

# The length falls below 1 only where trajectories run into a region of zero likelihood.
TARGETS = {"latent_step_size": 0.85, "trajectory_length": 0.75}
# A quarter turn, π/2, renews a Gaussian. Curved directions need longer.
_DURATIONS = 1.0, 3.5
# Some short steps carry a chain through places that are too steep for the usual one.
_STEP_FACTORS = 0.5, 1.5
_MOST_STEPS = 32
_DIVERGENCE = 100.0


@dataclass(frozen=True)
class _Point:
    """A state in the coordinates of the flow: the whitened code, then the residual.

    `slope` is ∇ψ, and `force` is that times the Gaussian's covariance.
    """

    state: State
    coordinates: Array
    psi: float
    slope: Array
    force: Array


def hamiltonian_move(model: Model, fit: Approximation, chain: Chain) -> Rates:
    """Follow one trajectory. The chain's state must hold its gradient."""
    rng, subspace = chain.randomness.rng, fit.subspace
    duration = chain.steps["trajectory_length"].beta * rng.uniform(*_DURATIONS)
    longest = math.asin(chain.steps["latent_step_size"].beta) * rng.uniform(*_STEP_FACTORS)
    count = min(math.ceil(duration / longest), _MOST_STEPS)
    step = min(duration / count, longest)
    cos, sin = math.cos(step), math.sin(step)

    offset = chain.state.position - model.prior.mean
    white = (subspace.encoder @ offset - fit.mean) / fit.sd
    start = point = _point(model, fit, chain.state, np.append(white, subspace.residual(offset)))
    noise = subspace.residual(chain.randomness.noise(model.covariance.draw))
    velocity = np.append(rng.standard_normal(subspace.size), noise)

    # The kinetic energy is infinite in the limit, but each kick changes it by a finite amount.
    kinetic_gain = log_ratio = lowest = highest = 0.0
    for _ in range(count):
        velocity, first_gain = _kick(point, velocity, step / 2)
        coordinates = cos * point.coordinates + sin * velocity
        velocity = cos * velocity - sin * point.coordinates
        if (state := _evaluate(model, fit, coordinates)) is None:
            chain.tune("trajectory_length", -math.inf)
            return {"latent_acceptance_rate": False, "divergence_rate": False}
        point = _point(model, fit, state, coordinates)
        velocity, second_gain = _kick(point, velocity, step / 2)
        kinetic_gain += first_gain + second_gain
        log_ratio = point.psi - start.psi - kinetic_gain
        # The range of the energy is the same from either end, so giving up is reversible.
        lowest, highest = min(log_ratio, lowest), max(log_ratio, highest)
        if not highest - lowest < _DIVERGENCE:
            chain.tune("latent_step_size", -math.inf)
            return {"latent_acceptance_rate": False, "divergence_rate": True}
    chain.tune("trajectory_length", 0.0)
    accepted = chain.consider(point.state, log_ratio, "latent_step_size")
    return {"latent_acceptance_rate": accepted, "divergence_rate": False}


def _evaluate(model: Model, fit: Approximation, coordinates: Array) -> State | None:
    """None where the likelihood is zero."""
    code = fit.mean + fit.sd * coordinates[: len(fit.sd)]
    position = model.prior.mean + code @ fit.subspace.decoder + coordinates[len(fit.sd) :]
    value = model.cheap(position)
    return State(position, value, model.cheap.gradient(position)) if value > -math.inf else None


def _point(model: Model, fit: Approximation, state: State, coordinates: Array) -> _Point:
    white = coordinates[: len(fit.sd)]
    code = fit.mean + fit.sd * white
    psi = state.log_likelihood + (white @ white - code @ code) / 2
    if state.gradient is None:
        return _Point(state, coordinates, psi, *np.zeros((2, len(coordinates))))
    by_code = fit.subspace.decoder @ state.gradient
    by_white = fit.sd * (by_code - code) + white
    by_residual = state.gradient - by_code @ fit.subspace.encoder
    force = np.append(by_white, model.covariance.times(by_residual))
    return _Point(state, coordinates, psi, np.append(by_white, by_residual), force)


def _kick(point: _Point, velocity: Array, time: float) -> tuple[Array, float]:
    """The new velocity, and the kinetic energy gained."""
    change = time * point.force
    return velocity + change, time * float(point.slope @ (velocity + change / 2))
