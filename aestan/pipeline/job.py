"""What every stage is given."""

from dataclasses import dataclass, field
from typing import Any

from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.inputs.problem import Problem
from aestan.learning.reuse import Earlier
from aestan.pipeline.methods import Method
from aestan.sampling.target import Target
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.record import Account, State


@dataclass
class Job:
    """What stays the same throughout a run, unless it changes its engine."""

    problem: Problem
    settings: Settings
    method: Method
    progress: Progress
    checkpoints: Checkpoints
    client: Any
    earlier: Earlier | None = None
    _targets: list[Target] = field(default_factory=list)  # the latest, with its loaded program

    def take(self, problem: Problem, account: Account) -> None:
        """Go on with the problem, which may be on another engine."""
        if problem is not self.problem:
            self.problem, account.engine = problem, problem.engine.name
            account.engine_description = problem.engine_description

    def target(self, state: State) -> Target:
        for known in self._targets:
            is_same = known.regression is state.regression and known.reduction is state.reduction
            if is_same and known.problem is self.problem:
                return known
        size = state.starts.shape[1]
        self._targets[:] = [
            Target(self.problem, size, state.regression, state.reduction, self.client)
        ]
        return self._targets[0]
