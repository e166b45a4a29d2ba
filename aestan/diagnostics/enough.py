"""`--ess`: when a run has drawn enough, and if not, how far to go before the next look.

A run that stopped the moment its estimate touched the mark would favour lucky estimates. So the
looks are few, and each is placed by the draws alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.common.settings import POOR_MIXING, USUAL_DRAWS, Settings
from aestan.diagnostics.chance import chance_rhat
from aestan.diagnostics.check import ESS_FAILS, RHAT_FAILS, RHAT_WARNS, are_too_many
from aestan.diagnostics.convergence import convergence

USUAL_RUN = 4 * USUAL_DRAWS  # over all chains
_FEWEST_DRAWS = 100  # per chain: with fewer, the checks for modes and tails cannot run
_BEST_MIXING = 0.5  # effective draws per draw; the slowest tail seldom does better
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 3.0
# Transitions. A sampler that diverges just often enough to fail shows so few in 1 run of 7.
_WITHOUT_DIVERGENCE, _PER_DIVERGENCE = 800, 560


@dataclass(frozen=True)
class Look:
    """The worst of the parameters, after `draws` per chain."""

    draws: int
    ess_bulk: float
    ess_tail: float
    rhat: float
    divergences: int
    seems_multimodal: bool = False  # as chains that cross slowly do, in a short run

    @property
    def ess(self) -> float:
        return min(self.ess_bulk, self.ess_tail)


def look_at(values: Array, divergences: int) -> Look:
    """At (chains, draws, values). Constants do not count, and if all are, nothing has mixed."""
    found = convergence(values)
    bulk, tail = (np.nan_to_num(np.fmin.reduce(ess)) for ess in (found.ess_bulk, found.ess_tail))
    rhat = np.nan_to_num(np.fmax.reduce(found.rhat))
    return Look(values.shape[1], float(bulk), float(tail), float(rhat), divergences)


@dataclass(frozen=True)
class StoppingRule:
    """Draws are kept ones, per chain. `settings.draws` is the cap."""

    settings: Settings
    thin: int  # transitions per kept draw
    values: int  # how many parameters there are

    @property
    def aim(self) -> int:
        return max(self.settings.ess or 0, ESS_FAILS)

    def first_goal(self, earlier: Look | None = None) -> int:
        """`earlier` is of the draws that a resumed fit already has."""
        if earlier:
            goal = max(self._projected(earlier), earlier.draws + _FEWEST_DRAWS)
        else:
            hoped = min(self.aim / _BEST_MIXING, USUAL_RUN)
            goal = max(hoped, _WITHOUT_DIVERGENCE / self.thin) / self.settings.chains
        return min(math.ceil(max(goal, _FEWEST_DRAWS)), self.settings.draws)

    def next_goal(self, look: Look) -> int | None:
        """None if the run should end here."""
        if self.is_enough(look) or look.draws >= self.settings.draws or self.is_hopeless(look):
            return None
        return min(math.ceil(self._projected(look)), self.settings.draws)

    def is_enough(self, look: Look) -> bool:
        return self.needed(look) <= look.draws

    def needed(self, look: Look) -> float:
        """At this rate: for the ESS, for R-hat, and to tell about divergences and modes."""
        for_ess = look.draws * self.aim / max(look.ess, 1)
        for_rhat = _LEAST_GROWTH * look.draws if self.is_apart(look) else 0
        transitions = min(_WITHOUT_DIVERGENCE + _PER_DIVERGENCE * look.divergences, USUAL_RUN)
        for_divergences = transitions / (self.settings.chains * self.thin)
        for_modes = USUAL_RUN / self.settings.chains if look.seems_multimodal else 0
        return max(for_ess, for_rhat, for_divergences, for_modes)

    def is_apart(self, look: Look) -> bool:
        """Whether the chains differ by more than chance explains, or the check allows."""
        chance = chance_rhat(look.ess, self.settings.chains, self.values)
        return look.rhat > min(max(chance, RHAT_WARNS), RHAT_FAILS)

    def is_poor(self, look: Look) -> bool:
        """Whether other coordinates or steps are a better hope than more draws."""
        total = self.settings.chains * look.draws
        is_slow = total >= USUAL_RUN / 2 and look.ess_bulk < min(POOR_MIXING * total, ESS_FAILS)
        return is_slow or are_too_many(look.divergences, max(total * self.thin, USUAL_RUN))

    def is_hopeless(self, look: Look) -> bool:
        """Whether a usual run's worth of draws says that even twice the cap would fail."""
        at_the_cap = look.ess_bulk * self.settings.draws / look.draws
        return self.settings.chains * look.draws >= USUAL_RUN and 2 * at_the_cap < ESS_FAILS

    def _projected(self, look: Look) -> float:
        """An ESS that is too low to pass is too rough to plan far ahead on."""
        goal = max(self.needed(look), _LEAST_GROWTH * look.draws)
        if look.ess >= ESS_FAILS:
            return goal
        usual = USUAL_RUN / self.settings.chains  # where a hopeless run can end
        return min(goal, _MOST_GROWTH * look.draws, usual if look.draws < usual else goal)
