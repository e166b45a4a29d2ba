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
from aestan.storage.record import State


@dataclass(frozen=True)
class Job:
    """What stays the same throughout a run."""

    problem: Problem
    settings: Settings
    method: Method
    progress: Progress
    checkpoints: Checkpoints
    client: Any
    earlier: Earlier | None = None
    _targets: list[Target] = field(default_factory=list)  # the latest, with its loaded program

    def target(self, state: State) -> Target:
        for known in self._targets:
            if known.regression is state.regression and known.reduction is state.reduction:
                return known
        size = state.starts.shape[1]
        self._targets[:] = [
            Target(self.problem, size, state.regression, state.reduction, self.client)
        ]
        return self._targets[0]
