"""The exact method's two moves: one in the informed subspace, and pCN on the residual."""

import math
from dataclasses import replace

import numpy as np

from aestan.arrays import Array
from aestan.inverse.chains import Randomness, State
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.metropolis import StepSize, accepts
from aestan.inverse.subspace import LatentGaussian, Subspace

_LANGEVIN_ACCEPTANCE = 0.55
_WALK_ACCEPTANCE = 0.3


class LatentMove:
    """Propose w* = ρw + (1 − ρ)∇ψ(w) + βξ in the whitened code, and leave the residual alone.

    The posterior of w is exp(ψ)·N(0, I), so a perfect fit accepts every proposal at β = 1.
    Without a gradient the drift is dropped.
    """

    name = "latent_acceptance_rate"

    def __init__(
        self, mean: Array, likelihood: Likelihood, subspace: Subspace, fit: LatentGaussian
    ) -> None:
        self.step = StepSize(_LANGEVIN_ACCEPTANCE if likelihood.derivative else _WALK_ACCEPTANCE)
        self._mean = mean
        self._likelihood = likelihood
        self._subspace = subspace
        self._fit = fit

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, bool]:
        fit, beta = self._fit, self.step.beta
        code = self._subspace.encoder @ (state.position - self._mean)
        white = fit.inverse_root @ (code - fit.mean)
        noise = randomness.rng.standard_normal(len(code))
        new_white = self._proposal_mean(state, code, white) + beta * noise
        new_code = fit.mean + fit.root @ new_white
        position = state.position + (new_code - code) @ self._subspace.decoder
        proposal = State(position, self._likelihood(position))

        log_ratio = proposal.log_likelihood - state.log_likelihood
        if proposal.log_likelihood > -math.inf:
            proposal = with_latent_gradient(proposal, self._likelihood, self._subspace)
            back = (white - self._proposal_mean(proposal, new_code, new_white)) / beta
            log_ratio += (code @ code - new_code @ new_code + noise @ noise - back @ back) / 2
        self.step.update(log_ratio)
        accepted = accepts(log_ratio, randomness.rng)
        return proposal if accepted else state, accepted

    def _proposal_mean(self, state: State, code: Array, white: Array) -> Array:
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
        self.step = StepSize(_WALK_ACCEPTANCE)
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
