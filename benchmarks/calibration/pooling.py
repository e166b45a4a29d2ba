"""Many clean passes together. One run has too few draws to show a missing neck, or a small bias."""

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
    bias: float
    error: float
    limit: float  # errors; chance explains so many, either way

    @property
    def is_short(self) -> bool:
        return self.bias < -self.limit * self.error

    @property
    def is_off(self) -> bool:
        return abs(self.bias) > self.limit * self.error

    def __str__(self) -> str:
        return f"{self.name}: {self.bias:+.3f} ± {self.error:.3f} in {self.runs} runs"


def tail_errors(draws: Mapping[str, Array], exact: Mapping[str, Exact]) -> dict[str, float]:
    """Relative errors of the counts beyond each quantity's exact 1% and 99% quantiles."""
    errors = {}
    for label, known in exact.items():
        errors[f"{label}, lower tail"] = float((draws[label] < known.low).mean()) / TAIL - 1
        errors[f"{label}, upper tail"] = float((draws[label] > known.high).mean()) / TAIL - 1
    return errors


def moment_errors(draws: Mapping[str, Array], exact: Mapping[str, Exact]) -> dict[str, float]:
    """In exact SDs. That of the SD is half the second moment's, whose estimate is unbiased."""
    errors = {}
    for label, known in exact.items():
        standard = (draws[label] - known.mean) / known.sd
        errors[f"{label}, mean"] = float(standard.mean())
        if np.isfinite(known.kurtosis).all():
            errors[f"{label}, SD"] = float((standard**2).mean() - 1) / 2
    return errors


def pooled(runs: Iterable[tuple[str, Mapping[str, float]]]) -> list[Pooled]:
    """By family and statistic, the lowest first. The spread between runs gives the error."""
    errors = defaultdict[str, list[float]](list)
    for family, own in runs:
        for statistic, error in own.items():
            errors[f"{family}, {statistic}"].append(error)
    groups = {name: np.array(own) for name, own in errors.items() if len(own) >= _FEWEST_RUNS}
    found = []
    for name, values in groups.items():
        limit = stats.t.isf(_FALSE_ALARMS / len(groups), len(values) - 1)
        found.append(Pooled(name, len(values), values.mean(), stats.sem(values), limit))
    return sorted(found, key=lambda one: one.bias)
