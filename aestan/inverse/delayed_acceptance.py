"""Delayed acceptance (Christen and Fox, 2005): a run on the coarse model is one proposal."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import cycle, islice

from aestan.common.arrays import Array
from aestan.inverse.chains import Chain, Kernel, Rates, State
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.metropolis import accepts
from aestan.inverse.model import Model
from aestan.inverse.split_moves import Sweep


@dataclass(frozen=True)
class DelayedAcceptance(Kernel):
    """Accept the end of the run with the ratio of fine to coarse likelihood, there over here.

    The run's moves read the same backwards, so it is reversible for the coarse posterior. The
    chain then keeps the fine posterior, however wrong the coarse model is.
    """

    sweep: Sweep
    sweeps: int

    @property
    def targets(self) -> dict[str, float]:
        return self.sweep.targets

    @property
    def latent(self) -> int:
        return self.sweep.latent

    @property
    def informed(self) -> Array:
        return self.sweep.informed

    def likelihood(self, model: Model) -> Likelihood:
        return model.fine

    def __call__(self, model: Model, chain: Chain) -> Rates:
        start = chain.state.coarse
        assert start is not None, "the state must come from lift"
        coarse, outcomes = replace(chain, state=start), defaultdict(list)
        for move in islice(cycle(self.sweep.moves), 2 * self.sweeps + 1):
            for name, outcome in move(model, coarse).items():
                outcomes[name].append(outcome)
        rates = {name: sum(tries) / len(tries) for name, tries in outcomes.items()}
        if (end := coarse.state) is start:
            return rates | {"acceptance_rate": False}
        proposal = lift(model, end)
        gain = proposal.log_likelihood - chain.state.log_likelihood
        log_ratio = gain - (end.log_likelihood - start.log_likelihood)
        if accepted := accepts(log_ratio, chain.randomness.rng):
            chain.state = proposal
        return rates | {"acceptance_rate": accepted}


def lift(model: Model, coarse: State) -> State:
    """Evaluate the fine model at a state of the coarse chain."""
    return State(coarse.position, model.fine(coarse.position), coarse=coarse)
