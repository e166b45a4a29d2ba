"""Whether draws have the exact means, SDs and 1% and 99% quantiles, within Monte Carlo error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import rel_entr

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean
from benchmarks.calibration.exact import TAIL, Exact

FALSE_ALARMS = 0.01 / 300  # per run
# A run that does not warn vouches for its mixing. Without a floor, stuck chains would have
# errors so wide that they agree with anything.
_LEAST_ESS = 100
# An ESS is itself an estimate, about as precise as a variance from a tenth as many values.
_ESS_PER_DEGREE = 10


@dataclass(frozen=True)
class Gap:
    """The statistic that lies farthest out."""

    excess: float  # its z over the largest that chance explains
    text: str

    @property
    def wrong(self) -> bool:
        return self.excess > 1


def worst_gap(draws: Mapping[str, Array], exact: Mapping[str, Exact]) -> Gap:
    """Draws have the shape (chains, draws, columns).

    Each quantity has an equal share of the false alarms, so a long vector does not blunt the test
    of a scalar beside it.
    """
    gaps = [
        gap
        for label, known in exact.items()
        for gap in _gaps(label, draws[label], known, FALSE_ALARMS / len(exact))
    ]
    return max(gaps, key=lambda gap: gap.excess)


def _gaps(label: str, draws: Array, exact: Exact, false_alarms: float) -> list[Gap]:
    if not np.isfinite(draws).all():
        return [Gap(np.inf, f"{label} is not finite")]
    standard = (draws - exact.mean) / exact.sd
    tests = {
        "mean": (*_average(standard, 0, 1), draws.mean(axis=(0, 1)), exact.mean),
        "SD": (*_average(standard**2, 1, exact.kurtosis - 1), draws.std(axis=(0, 1)), exact.sd),
        "1% quantile": (*_share(draws, exact.low), np.quantile(draws, TAIL, (0, 1)), exact.low),
        "99% quantile": (
            *_share(-draws, -exact.high),
            -np.quantile(-draws, TAIL, (0, 1)),
            exact.high,
        ),
    }
    level, gaps = false_alarms / (2 * len(tests) * len(exact.mean)), []
    for name, (z, ess, found, right) in tests.items():
        excess = z / stats.t.isf(level, ess / _ESS_PER_DEGREE)
        at = int(excess.argmax())
        column = f"{label}[{at + 1}]" if len(z) > 1 else label
        text = f"the {name} of {column} is {found[at]:.4g}, not {right[at]:.4g} (z {z[at]:.1f})"
        gaps.append(Gap(float(excess[at]), text))
    return gaps


def _average(values: Array, right: float, variance: Array | float) -> tuple[Array, Array]:
    """The exact variance allows for a far tail that was missed, the draws' for a long visit."""
    ess = _ess(values)
    error = np.sqrt(np.maximum(variance, values.var(axis=(0, 1))) / ess)
    return np.abs(values.mean(axis=(0, 1)) - right) / error, ess


def _share(draws: Array, edge: Array) -> tuple[Array, Array]:
    """The share below the exact quantile, by the binomial deviance, which holds for few draws too.

    The draws' own quantile gives an ESS even if none lies beyond the exact one.
    """
    below = draws < edge
    ess = _ess(below, draws <= np.quantile(draws, TAIL, axis=(0, 1)))
    share = below.mean(axis=(0, 1))
    divergence = rel_entr(share, TAIL) + rel_entr(1 - share, 1 - TAIL)
    return np.sqrt(2 * ess * np.abs(divergence)), ess


def _ess(*series: Array) -> Array:
    count = series[0][..., 0].size
    lowest = np.fmin.reduce([ess_mean(values) for values in series])
    return np.clip(np.nan_to_num(lowest, nan=count), _LEAST_ESS, count)
