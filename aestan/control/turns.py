"""The learners in their order, and how the trials within one learner's turn follow each other."""

from dataclasses import dataclass, field
from typing import NamedTuple

from aestan.control.trial import APART, MIXED, Trial
from aestan.layers.stack import Stack
from aestan.learning.axes import axes, plain
from aestan.learning.basis.learner import basis
from aestan.learning.effects import effects
from aestan.learning.general import general
from aestan.learning.limits import FLAT
from aestan.learning.pilot import Learner, Proposal
from aestan.learning.shrinkage import shrinkage
from aestan.learning.spectrum import spectrum
from aestan.learning.trained import trained
from aestan.learning.warps import warps
from aestan.sampling import cost
from aestan.sampling.target import Target

DEPTH = 6  # of a trial's trees: coordinates that need more are poor
_DRAWS = 160, 280, 440, 600  # over all chains
_MOST_TRIALS = 8
_FLOW_TRIES = 3  # for each that gains, so only long fits get one
_ALGEBRA = 1e-7  # seconds that a learner spends on each value of a gradient


class Turn(NamedTuple):
    """A learner, and about what it takes to make a proposal."""

    learner: Learner
    gradients: int = 0
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return self.learner.__name__

    def usual_price(self, target: Target) -> float:
        per_gradient = cost.gradient_seconds(target) + _ALGEBRA * target.dimension
        return self.seconds + self.gradients * per_gradient


# Cheap learners go before dear ones. Those that use curvature need no typical draws, and often
# reach the posterior sooner than the home chains do, so they also have a turn during the burn-in.
_GENERAL, _BASIS = Turn(general, 10_000, 0.6), Turn(basis, 2000, 0.2)
DURING_BURN_IN: tuple[Turn, ...] = (Turn(shrinkage), Turn(effects), _GENERAL, _BASIS)
AFTER_BURN_IN: tuple[Turn, ...] = (
    Turn(effects),
    Turn(spectrum, 2000),
    Turn(axes),
    _GENERAL,
    _BASIS,
    Turn(warps),
    Turn(trained, seconds=_FLOW_TRIES * (cost.KERAS_SECONDS + cost.FLOW_SECONDS)),
    Turn(plain),
    Turn(warps),  # again, since a rival replaces them with the layers that they belong to
)


@dataclass
class Series:
    """The trials of one turn. `before` has the layers that stood when it began."""

    before: Stack
    trials: list[Trial] = field(default_factory=list)

    @property
    def next_draws(self) -> int:
        """Trials grow longer, but for those that only brought the chains nearer."""
        count = sum(trial.rhat < APART or not trial.later for trial in self.trials)
        return _DRAWS[min(count, len(_DRAWS) - 1)]

    def next_depth(self, proposal: Proposal, last: Trial) -> int:
        """Layers that whiten need no deep trees. Axes from draws do, until the chains have met."""
        if proposal.is_white:
            return DEPTH - 1 if last.window else DEPTH
        return DEPTH + 2 * sum(trial.is_cut and trial.rhat >= MIXED for trial in self.trials)

    def is_refinement(self, proposal: Proposal, best: Trial) -> bool:
        """Tell whether a proposal has the best trial's layers, or is their learner's next."""
        is_leading = any(trial.walk is best.walk for trial in self.trials)
        return proposal.later is best.later or (is_leading and best.later is not self.before)

    def is_over(self, best: Trial) -> bool:
        """Tell whether the learner has lost to a good rival, or has stopped getting better."""
        new = self.trials[-1]
        is_dropped = new.walk is not best.walk and new.later is not self.before
        if is_dropped and best.is_settled and not best.window:
            is_outdone = best.rhat < MIXED and new.price > best.price
            if is_outdone or len(self.trials) > 1:
                return True
        patience = 0 if new.rhat < MIXED else 1
        return _stalls(self.trials) > patience or len(self.trials) >= _MOST_TRIALS


def _stalls(trials: list[Trial]) -> int:
    """Count the latest trials that brought neither the chains nearer nor the misfit lower."""
    *earlier, new = trials
    if not earlier:
        return 0
    rhat, misfit = min(one.rhat for one in earlier), min(one.misfit for one in earlier)
    has_gained = (rhat >= MIXED and new.rhat < 0.9 * rhat) or new.misfit < FLAT * misfit
    return 0 if has_gained else 1 + _stalls(earlier)
