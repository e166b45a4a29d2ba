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
from aestan.storage.record import Record, State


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
    finished: list[Record] = field(default_factory=list)  # under a time limit, the last checked run

    def target(self, state: State) -> Target:
        size = state.starts.shape[1]
        return Target(self.problem, size, state.regression, state.reduction, self.client)
