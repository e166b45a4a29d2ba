"""The accept-reject step, and the step size that it tunes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

_FIRST_LOG_STEP = math.log(0.5)
_SMALLEST_LOG_STEP = -30.0


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Accept with probability min(1, exp(log_ratio)). A NaN rejects."""
    return bool(log_ratio > -rng.standard_exponential())


@dataclass(frozen=True)
class StepSize:
    """The β of a Crank-Nicolson proposal x* = ρx + βξ, where ρ² + β² = 1.

    It follows Robbins-Monro updates toward the `target` acceptance. With no target it is frozen.
    """

    target: float | None
    log_beta: float = _FIRST_LOG_STEP
    late_average: float = _FIRST_LOG_STEP
    updates: int = 0

    @property
    def beta(self) -> float:
        return math.exp(self.log_beta)

    @property
    def rho(self) -> float:
        return math.sqrt(1 - self.beta**2)

    def updated(self, log_ratio: float) -> "StepSize":
        if self.target is None:
            return self
        count = self.updates + 1
        probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
        change = 2 * (probability - self.target) / count**0.6
        log_beta = min(max(self.log_beta + change, _SMALLEST_LOG_STEP), 0.0)
        # The nth update has a weight of about n³, so the first, poor ones are forgotten.
        average = self.late_average + (log_beta - self.late_average) * 4 / (count + 3)
        return StepSize(self.target, log_beta, min(average, 0.0), count)


def pooled(steps: Sequence[StepSize]) -> StepSize:
    """The frozen step size that stands for those which the chains tuned."""
    return StepSize(None, fmean(step.late_average for step in steps))
