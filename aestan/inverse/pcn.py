"""Preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White, 2013)."""

from dataclasses import dataclass

from aestan.common.arrays import Array
from aestan.inverse.chains import Chain, DrawNoise, Kernel, Rates, State, end_tuning, start_tuning
from aestan.inverse.model import Model
from aestan.inverse.runner import Runner

_TARGET_ACCEPTANCE = 0.25


@dataclass(frozen=True)
class Pcn(Kernel):
    """Propose u* = m + ρ(u − m) + βξ, with ξ ~ N(0, C).

    The proposal is reversible for the prior N(m, C), so the likelihood ratio alone decides.
    """

    @property
    def targets(self) -> dict[str, float]:
        return {"step_size": _TARGET_ACCEPTANCE}

    def prior(self, model: Model) -> tuple[Array, DrawNoise]:
        """The mean, and the source of ξ, in the space where the chain moves."""
        return model.prior.mean, model.covariance.draw

    def __call__(self, model: Model, chain: Chain) -> Rates:
        state, step, (mean, draw) = chain.state, chain.steps["step_size"], self.prior(model)
        shrunk = mean + step.rho * (state.position - mean)
        position = shrunk + step.beta * chain.randomness.noise(draw)
        proposal = State(position, model.cheap(self.decode(position)))
        log_ratio = proposal.log_likelihood - state.log_likelihood
        return {"acceptance_rate": chain.consider(proposal, log_ratio, "step_size")}


def warm_up_pcn(runner: Runner, chains: list[Chain], kernel: Pcn, warmup: int) -> Kernel:
    """Tune the step size."""
    start_tuning(chains, kernel)
    runner.advance(kernel, chains, warmup)
    end_tuning(chains)
    return kernel
