"""The accept-reject step, and the step size that it tunes."""

import math

import numpy as np

_SMALLEST_LOG_STEP = -30.0


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Accept with probability min(1, exp(log_ratio)). A NaN rejects."""
    return bool(log_ratio > -rng.standard_exponential())


class StepSize:
    """The β of a Crank-Nicolson proposal x* = ρx + βξ, where ρ² + β² = 1.

    It follows Robbins-Monro updates toward the target acceptance, until it is frozen.
    """

    def __init__(self, target: float) -> None:
        self._target = target
        self._history = [math.log(0.5)]
        self._frozen = False

    @property
    def beta(self) -> float:
        return math.exp(self._history[-1])

    @property
    def rho(self) -> float:
        return math.sqrt(1 - self.beta**2)

    def update(self, log_ratio: float) -> None:
        if self._frozen:
            return
        probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
        change = 2 * (probability - self._target) / len(self._history) ** 0.6
        self._history.append(min(max(self._history[-1] + change, _SMALLEST_LOG_STEP), 0))

    def freeze(self) -> float:
        """Settle on the average of the last quarter of the updates, and return that β."""
        self._history = [float(np.mean(self._history[3 * len(self._history) // 4 :]))]
        self._frozen = True
        return self.beta
