"""`like`: an earlier fit's learners go first in the search, and the user is told what was kept."""

from dataclasses import replace
from itertools import accumulate

from aestan.common.arrays import Array
from aestan.control.search import Search
from aestan.control.turns import Turn
from aestan.layers import Triangular
from aestan.learning.limits import BEST_SLOWNESS, NOISE
from aestan.learning.refit import Refit
from aestan.learning.reuse import Earlier, in_its_reduction
from aestan.pipeline.earlier import sizes_in_u, unused
from aestan.pipeline.job import Job
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target
from aestan.storage.record import Record


class Reuse:
    """`reduction` is the one to fit in: the earlier fit's, if its layers can end there."""

    def __init__(self, job: Job, earlier: Earlier, record: Record) -> None:
        self._job, self._sizes, self._notes = job, sizes_in_u(record), record.account.notes
        self._is_alike = list(self._sizes.items()) == list(earlier.sizes.items())
        self._earlier = earlier = earlier if self._is_alike else earlier.unwarped()
        target = job.target(record.state)
        self._same = in_its_reduction(target, earlier) if earlier.later and self._is_alike else None
        self.reduction = (self._same or target).reduction
        self._is_whole = self._is_used = False

    def searched(self, search: Search, target: Target) -> Presampled:
        earlier = self._earlier
        if earlier.later and not (self._same or earlier.has_shared_values):
            other = (
                "the design has another row space" if self._is_alike else "the parameters differ"
            )
            self._refuse(f"{other}, and its layers are tied to the old")
            return search.run()
        # Every learner has been tried on the earlier posterior, so none should hope for much more.
        effort = earlier.steps * max(earlier.slowness, BEST_SLOWNESS)
        search.least_effort = max(search.least_effort, NOISE * effort)
        refit = Refit(target, earlier, self._job.settings.seed, has_same_u=bool(self._same))
        pre = search.run([Turn(refit.earlier_layers), Turn(refit.earlier_scales, 5000, 0.3)])
        is_intact = {id(one) for one in earlier.later.layers} <= set(map(id, pre.probed.layers))
        self._is_whole = is_intact and "earlier_layers" in search.winners
        has_scales = "earlier_scales" in search.winners and pre.probed.has(Triangular)
        names = [name for name in _names(refit.kept, self._sizes) if name in earlier.sizes]
        self._is_used = self._is_whole or bool(has_scales and names)
        if not self._is_used:
            self._refuse("what it learned does not suit this posterior")
        elif not self._is_whole:
            self._notes.append(
                f"aestan kept what {earlier.name} knew of {', '.join(names)}, and learned the rest."
            )
        return pre

    def acknowledged(self, record: Record) -> Record:
        """Name the earlier fit in the record, and follow its plan as far as that still holds."""
        if self._is_whole:
            keeps_thin = not record.settings.ess
            record = record.at(
                plan=_as_careful(record.plan, self._earlier.plan, keeps_thin=keeps_thin)
            )
        like = self._earlier.name if self._is_used else None
        return replace(record, account=replace(record.account, like=like))

    def _refuse(self, why: str) -> None:
        if (note := unused(self._earlier.name, why)) not in self._notes:
            self._notes.append(note)
            self._job.progress.say(note)


def _as_careful(plan: Plan, earlier: Plan, *, keeps_thin: bool) -> Plan:
    """With the shorter steps and longer chains that the earlier fit's failed runs led to."""
    if plan.stan_adapts or plan.corrected or earlier.corrected:
        return plan
    if earlier.adapt_delta:
        longest = min(filter(None, (plan.longest_step, earlier.longest_step)), default=0.0)
        plan = replace(plan, adapt_delta=earlier.adapt_delta, longest_step=longest)
    return replace(plan, thin=earlier.thin) if keeps_thin else plan


def _names(indices: Array, sizes: dict[str, int]) -> list[str]:
    return [
        name
        for (name, size), end in zip(sizes.items(), accumulate(sizes.values()), strict=True)
        if ((end - size <= indices) & (indices < end)).any()
    ]
