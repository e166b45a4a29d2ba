"""Whether a stay, a short stretch of some chain, lies where the draws do.

Each value is compared with the draws' range. So are the sizes of the whole point and of its
gradient, which show a place that is wider or narrower, or that differs a little in many values.
"""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.diagnostics.masses import centre_and_spread
from aestan.diagnostics.modes import spots

_RANKED, _SIZED = 500, 100  # draws
_BRIEF = 0.015  # a visit as brief as this share does not widen the draws' range
_UNUSUAL = 0.2  # of that range


class Typical:
    """`draws` are (chains, draws, values). `whitened` and `evaluate` are the same draws and their
    density in the coordinates that were sampled."""

    def __init__(self, draws: Array, whitened: Array, evaluate: Evaluate) -> None:
        self._evaluate, (self._centre, self._spread) = evaluate, centre_and_spread(whitened)
        parts = spots(draws, _RANKED), self._sizes(spots(whitened, _SIZED))
        low, high = np.hstack([np.quantile(part, (_BRIEF, 1 - _BRIEF), axis=0) for part in parts])
        margin = _UNUSUAL * (high - low) + 1e-10 * np.abs(high)
        self._low, self._high = low - margin, high + margin

    def breaches(self, medians: Array, whitened: Array) -> Array:
        """Which limits each stay is beyond, from its median and one of its whitened draws."""
        found = np.hstack([medians, self._sizes(whitened)])
        return np.hstack([found < self._low, found > self._high])

    def _sizes(self, points: Array) -> Array:
        parts = (points - self._centre) / self._spread, self._evaluate(points)[1] * self._spread
        return np.nan_to_num(np.log(np.linalg.norm(parts, axis=2).T), nan=np.inf)


def most_varied(breaches: Array, count: int) -> list[int]:
    """Up to `count` of the stays that breach a limit. Each breaches the most limits that none
    before it did, so that many stays in one long tail do not crowd out the others."""
    left, chosen = breaches.copy(), list[int]()
    while len(chosen) < min(count, breaches.any(axis=1).sum()):
        if not left.any():
            left = breaches.copy()
            left[chosen] = False
        chosen.append(int(left.sum(axis=1).argmax()))
        left &= ~left[chosen[-1]]
    return chosen
