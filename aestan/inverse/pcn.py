"""Preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White, 2013)."""

from collections.abc import Callable

from aestan.common.arrays import Array
from aestan.inverse.chains import Chain, Randomness, Sampler, State, run
from aestan.inverse.metropolis import StepSize, accepts

_TARGET_ACCEPTANCE = 0.25


class Pcn:
    """Propose u* = m + ρ(u − m) + βξ, with ξ ~ N(0, C).

    The proposal is reversible for the prior N(m, C), so the likelihood ratio alone decides.
    """

    def __init__(self, mean: Array, log_likelihood: Callable[[Array], float]) -> None:
        self.step = StepSize(_TARGET_ACCEPTANCE)
        self._mean = mean
        self._log_likelihood = log_likelihood

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, dict[str, float]]:
        shrunk = self._mean + self.step.rho * (state.position - self._mean)
        position = shrunk + self.step.beta * randomness.noise()
        proposal = State(position, self._log_likelihood(position))
        log_ratio = proposal.log_likelihood - state.log_likelihood
        self.step.update(log_ratio)
        accepted = accepts(log_ratio, randomness.rng)
        return proposal if accepted else state, {"acceptance_rate": accepted}


def warm_up_pcn(
    chains: list[Chain],
    mean: Array,
    log_likelihood: Callable[[Array], float],
    warmup: int,
    tick: Callable[[], object],
) -> Sampler:
    """Tune the step size."""
    transition = Pcn(mean, log_likelihood)
    run(chains, transition, warmup, tick)
    return Sampler(chains, transition, {"step_size": transition.step.freeze()})
