"""The tails of many clean passes together. One run has too few draws to show a missing neck."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from aestan.common.arrays import Array
from benchmarks.calibration.exact import TAIL, Exact

_FEWEST_RUNS, _FALSE_ALARMS = 8, 0.01


@dataclass(frozen=True)
class Pooled:
    name: str
    runs: int
    ratio: float  # of the draws' share in the tail to the right one
    error: float
    is_short: bool

    def __str__(self) -> str:
        return f"{self.name}: {self.ratio:.2f} ± {self.error:.2f} in {self.runs} runs"


def tail_shares(draws: Mapping[str, Array], exact: Mapping[str, Exact]) -> dict[str, float]:
    """Beyond the exact 1% and 99% quantiles of each quantity."""
    shares = {}
    for label, known in exact.items():
        shares[f"{label}, lower tail"] = float((draws[label] < known.low).mean())
        shares[f"{label}, upper tail"] = float((draws[label] > known.high).mean())
    return shares


def pooled(runs: Iterable[tuple[str, Mapping[str, float]]]) -> list[Pooled]:
    """By family and tail, the emptiest first. The spread between runs gives the error."""
    ratios = defaultdict[str, list[float]](list)
    for family, shares in runs:
        for tail, share in shares.items():
            ratios[f"{family}, {tail}"].append(share / TAIL)
    groups = {name: np.array(own) for name, own in ratios.items() if len(own) >= _FEWEST_RUNS}
    found = []
    for name, own in groups.items():
        error, limit = stats.sem(own), stats.t.isf(_FALSE_ALARMS / len(groups), len(own) - 1)
        found.append(Pooled(name, len(own), own.mean(), error, own.mean() + limit * error < 1))
    return sorted(found, key=lambda one: one.ratio)
