"""The exact method's kernel: a move led by the informed subspace, then pCN on the residual."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from aestan.common.arrays import Array
from aestan.inverse import hamiltonian
from aestan.inverse.approximation import Approximation
from aestan.inverse.chains import Chain, Kernel, Rates, State
from aestan.inverse.model import Model

# Above the textbook rate: shorter latent steps stick less where the posterior curves.
_STUDENT_ACCEPTANCE = 0.45
_RESIDUAL_ACCEPTANCE = 0.3
_FEWEST_DEGREES = 3


@dataclass(frozen=True)
class Sweep(Kernel):
    """With an empty subspace this is plain pCN. Each move is reversible, and the sweep is not."""

    fit: Approximation
    uses_gradient: bool

    @property
    def latent(self) -> int:
        return self.fit.subspace.size

    @property
    def informed(self) -> Array:
        return self.fit.subspace.encoder

    @property
    def moves(self) -> Sequence[Callable[[Model, Chain], Rates]]:
        latent_move = self._hamiltonian_move if self.uses_gradient else self._student_move
        return [latent_move] * (self.latent > 0) + [self._residual_move] * self._has_residual

    @property
    def targets(self) -> dict[str, float]:
        targets = {"residual_step_size": _RESIDUAL_ACCEPTANCE} if self._has_residual else {}
        if self.latent:
            student = {"latent_step_size": _STUDENT_ACCEPTANCE}
            targets |= hamiltonian.TARGETS if self.uses_gradient else student
        return targets

    @property
    def _has_residual(self) -> bool:
        return self.latent < self.informed.shape[1]

    def __call__(self, model: Model, chain: Chain) -> Rates:
        return {name: rate for move in self.moves for name, rate in move(model, chain).items()}

    def _hamiltonian_move(self, model: Model, chain: Chain) -> Rates:
        return hamiltonian.hamiltonian_move(model, self.fit, chain)

    def _student_move(self, model: Model, chain: Chain) -> Rates:
        """Propose w* = ρw + βξ for the whitened code w, and leave the residual alone.

        ξ is scaled to be reversible for a Student t: against a Gaussian, the chain would stick in
        any tail that the fit missed.
        """
        fit, state, rng = self.fit, chain.state, chain.randomness.rng
        step, size = chain.steps["latent_step_size"], self.latent
        degrees = _FEWEST_DEGREES + size // 2
        code = fit.subspace.encoder @ (state.position - model.prior.mean)
        white = (code - fit.mean) / fit.sd
        spread = math.sqrt((degrees + white @ white) / rng.chisquare(degrees + size))
        new_white = step.rho * white + step.beta * spread * rng.standard_normal(size)
        new_code = fit.mean + fit.sd * new_white
        position = state.position + (new_code - code) @ fit.subspace.decoder
        proposal = State(position, model.cheap(position))

        gain = proposal.log_likelihood - state.log_likelihood
        log_prior_ratio = (code @ code - new_code @ new_code) / 2
        widening = (degrees + new_white @ new_white) / (degrees + white @ white)
        log_ratio = gain + log_prior_ratio + (degrees + size) / 2 * math.log(widening)
        return {"latent_acceptance_rate": chain.consider(proposal, log_ratio, "latent_step_size")}

    def _residual_move(self, model: Model, chain: Chain) -> Rates:
        """pCN on what the subspace leaves out. The code stays as it is."""
        state, step = chain.state, chain.steps["residual_step_size"]
        shrinkage = (step.rho - 1) * (state.position - model.prior.mean)
        change = shrinkage + step.beta * chain.randomness.noise(model.covariance.draw)
        position = state.position + self.fit.subspace.residual(change)
        proposal = State(position, model.cheap(position))
        log_ratio = proposal.log_likelihood - state.log_likelihood
        accepted = chain.consider(proposal, log_ratio, "residual_step_size")
        if accepted and self.uses_gradient:
            chain.state = replace(proposal, gradient=model.cheap.gradient(position))
        return {"residual_acceptance_rate": accepted}
