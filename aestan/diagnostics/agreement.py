"""Whether two sets of draws have the same means and SDs, within Monte Carlo error."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean, log_sd_error
from aestan.diagnostics.weights import heavy_tailed

# The chance that any of the tests fires for two runs of one sampler, if errors are Gaussian.
_FALSE_ALARMS = 0.001


@dataclass(frozen=True)
class Moments:
    """Per column. Exact answers have errors of zero."""

    mean: Array
    sd: Array
    mean_error: Array
    log_sd_error: Array


@dataclass(frozen=True)
class Agreement:
    """Per column: the gap in means in reference SDs, the ratio of SDs, and both as z-scores."""

    mean_gap: Array
    sd_ratio: Array
    mean_z: Array
    sd_z: Array
    threshold: float

    @property
    def worst_z(self) -> Array:
        return np.maximum(np.abs(self.mean_z), np.abs(self.sd_z))

    @property
    def agrees(self) -> bool:
        return bool((self.worst_z <= self.threshold).all())


def moments(draws: Array) -> Moments:
    """From (chains, draws, columns)."""
    with np.errstate(all="ignore"):
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
        mean_error = sd / np.sqrt(ess_mean(draws))
    return Moments(mean, sd, np.nan_to_num(mean_error), np.nan_to_num(log_sd_error(draws)))


def agreement_of_draws(found: Array, reference: Array) -> Agreement:
    """A heavy tail has no SD to compare, so clip such columns of both at the same percentiles."""
    heavy = heavy_tailed(found) | heavy_tailed(reference)
    low, high = np.quantile(np.concatenate([found, reference]), (0.02, 0.98), axis=(0, 1))
    low, high = np.where(heavy, low, -np.inf), np.where(heavy, high, np.inf)
    return agreement(*(moments(np.clip(draws, low, high)) for draws in (found, reference)))


def agreement(found: Moments, reference: Moments) -> Agreement:
    with np.errstate(all="ignore"):
        gap = found.mean - reference.mean
        ratio = found.sd / reference.sd
        mean_z = gap / np.hypot(found.mean_error, reference.mean_error)
        sd_z = np.log(ratio) / np.hypot(found.log_sd_error, reference.log_sd_error)
        mean_gap = gap / reference.sd
    # Columns such as the diagonal of a correlation matrix vary by rounding alone.
    rounding = 1e-12 * np.abs(reference.mean)
    fixed = (np.maximum(found.sd, reference.sd) <= rounding) & (np.abs(gap) <= 1000 * rounding)
    mean_z, sd_z = (np.where(fixed, 0, np.nan_to_num(z, nan=np.inf)) for z in (mean_z, sd_z))
    threshold = -NormalDist().inv_cdf(_FALSE_ALARMS / (4 * max(len(gap), 1)))
    return Agreement(
        np.where(fixed, 0, mean_gap), np.where(fixed, 1, ratio), mean_z, sd_z, threshold
    )
