"""Delayed acceptance (Christen and Fox, 2005): a run on the coarse model is one proposal."""

from dataclasses import dataclass

from aestan.inverse.chains import Randomness, State, Transition
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.metropolis import accepts


@dataclass(frozen=True)
class DelayedAcceptance:
    """Accept the end of the run with the ratio of fine to coarse likelihood, there over here.

    `coarse_run` must be reversible for the coarse posterior. The chain then keeps the fine
    posterior, however wrong the coarse model is.
    """

    coarse_run: Transition
    fine: Likelihood

    def lift(self, coarse: State) -> State:
        """Evaluate the fine model at a state of the coarse chain."""
        return State(coarse.position, self.fine(coarse.position), coarse=coarse)

    def __call__(self, state: State, randomness: Randomness) -> tuple[State, dict[str, float]]:
        start = state.coarse
        assert start is not None, "the state must come from lift"
        end, rates = self.coarse_run(start, randomness)
        if end is start:
            return state, {**rates, "acceptance_rate": False}
        proposal = self.lift(end)
        gain = proposal.log_likelihood - state.log_likelihood
        accepted = accepts(gain - (end.log_likelihood - start.log_likelihood), randomness.rng)
        return proposal if accepted else state, {**rates, "acceptance_rate": accepted}
