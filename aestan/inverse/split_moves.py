"""The exact method's two moves: one in the informed subspace, and pCN on the residual."""

import math
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.chains import Randomness, State
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.metropolis import StepSize, accepts
from aestan.inverse.subspace import LatentGaussian, Subspace

# Above the textbook rates: shorter latent steps stick less where the posterior curves.
_LANGEVIN_ACCEPTANCE = 0.7
_STUDENT_ACCEPTANCE = 0.45
_RESIDUAL_ACCEPTANCE = 0.3
_FEWEST_DEGREES = 3


class LatentMove:
    """A Crank-Nicolson step in the whitened code w, which leaves the residual alone.

    Write the posterior of w as exp(ψ)·N(0, I). With a gradient, the proposal is
    w* = ρw + (1 − ρ)∇ψ(w) + βξ. Without one it is w* = ρw + βξ, with ξ scaled to be reversible for
    a Student t: against a Gaussian, the chain would stick in any tail that the fit missed.
    """

    name = "latent_acceptance_rate"

    def __init__(
        self, mean: Array, likelihood: Likelihood, subspace: Subspace, fit: LatentGaussian
    ) -> None:
        self.step = StepSize(_LANGEVIN_ACCEPTANCE if likelihood.derivative else _STUDENT_ACCEPTANCE)
        self._mean = mean
        self._likelihood = likelihood
        self._subspace = subspace
        self._fit = fit
        self._degrees = _FEWEST_DEGREES + subspace.size // 2

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, bool]:
        code = self._subspace.encoder @ (state.position - self._mean)
        white = self._fit.inverse_root @ (code - self._fit.mean)
        propose = self._langevin if self._likelihood.derivative else self._student
        proposal, new_code, log_reverse_over_forward = propose(state, code, white, randomness.rng)
        log_prior_ratio = (code @ code - new_code @ new_code) / 2
        gain = proposal.log_likelihood - state.log_likelihood
        log_ratio = gain + log_prior_ratio + log_reverse_over_forward
        self.step.update(log_ratio)
        accepted = accepts(log_ratio, randomness.rng)
        return proposal if accepted else state, accepted

    def _student(
        self, state: State, code: Array, white: Array, rng: np.random.Generator
    ) -> tuple[State, Array, float]:
        degrees, size = self._degrees, len(white)
        spread = math.sqrt((degrees + white @ white) / rng.chisquare(degrees + size))
        new_white = self.step.rho * white + self.step.beta * spread * rng.standard_normal(size)
        widening = (degrees + new_white @ new_white) / (degrees + white @ white)
        return *self._decode(state, code, new_white), (degrees + size) / 2 * math.log(widening)

    def _langevin(
        self, state: State, code: Array, white: Array, rng: np.random.Generator
    ) -> tuple[State, Array, float]:
        noise = rng.standard_normal(len(white))
        new_white = self._drifted(state, code, white) + self.step.beta * noise
        proposal, new_code = self._decode(state, code, new_white)
        if proposal.log_likelihood > -math.inf:
            proposal = with_latent_gradient(proposal, self._likelihood, self._subspace)
        back = (white - self._drifted(proposal, new_code, new_white)) / self.step.beta
        return proposal, new_code, (noise @ noise - back @ back) / 2

    def _decode(self, state: State, code: Array, new_white: Array) -> tuple[State, Array]:
        new_code = self._fit.mean + self._fit.root @ new_white
        position = state.position + (new_code - code) @ self._subspace.decoder
        return State(position, self._likelihood(position)), new_code

    def _drifted(self, state: State, code: Array, white: Array) -> Array:
        rho = self.step.rho
        if state.gradient is None:
            return rho * white
        drift = (1 - rho) * ((state.gradient - code) @ self._fit.root + white)
        # Far in a steep tail an unbounded drift overshoots for ever, and the chain sticks.
        limit = 2 * self.step.beta * math.sqrt(len(white))
        return rho * white + drift * (limit / max(float(np.linalg.norm(drift)), limit))


class ResidualMove:
    """pCN on what the subspace leaves out. The code stays as it is."""

    name = "residual_acceptance_rate"

    def __init__(self, mean: Array, likelihood: Likelihood, subspace: Subspace) -> None:
        self.step = StepSize(_RESIDUAL_ACCEPTANCE)
        self._mean = mean
        self._likelihood = likelihood
        self._subspace = subspace

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, bool]:
        shrinkage = (self.step.rho - 1) * (state.position - self._mean)
        change = shrinkage + self.step.beta * randomness.noise()
        change -= (self._subspace.encoder @ change) @ self._subspace.decoder
        position = state.position + change
        proposal = State(position, self._likelihood(position))
        log_ratio = proposal.log_likelihood - state.log_likelihood
        self.step.update(log_ratio)
        if accepts(log_ratio, randomness.rng):
            return with_latent_gradient(proposal, self._likelihood, self._subspace), True
        return state, False


def with_latent_gradient(state: State, likelihood: Likelihood, subspace: Subspace) -> State:
    """Attach the log-likelihood's gradient in z, where there is one."""
    gradient = likelihood.gradient(state.position) if subspace.size else None
    return replace(state, gradient=None if gradient is None else subspace.decoder @ gradient)


class Sweep:
    """Apply moves in order. The sweep is reversible if the order reads the same backwards."""

    def __init__(self, moves: list[LatentMove | ResidualMove]) -> None:
        self._moves = moves

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, dict[str, float]]:
        outcomes: dict[str, list[bool]] = {}
        for move in self._moves:
            state, accepted = move(state, randomness)
            outcomes.setdefault(move.name, []).append(accepted)
        return state, {name: sum(tries) / len(tries) for name, tries in outcomes.items()}
