"""Whether two sets of draws have the same means, SDs and tails, within Monte Carlo error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean, log_sd_error
from aestan.diagnostics.weights import heavy_tailed

# The chance that any test of moments fires for two runs of one sampler, if errors are Gaussian.
# The tests of tails have as much again.
_FALSE_ALARMS = 0.001
# Each tail is this share of the pooled draws: the lowest, the highest, or the farthest either way.
_TAILS = (("low", 0.01), ("high", 0.01), ("far", 0.01), ("far", 0.005))


@dataclass(frozen=True)
class Moments:
    """Per column. Exact answers have errors of zero."""

    mean: Array
    sd: Array
    mean_error: Array
    log_sd_error: Array


@dataclass(frozen=True)
class Tails:
    """Per column, the tail that differs most: each run's share of draws in it, and their z."""

    side: Array
    share: Array
    reference_share: Array
    z: Array
    threshold: Array


@dataclass(frozen=True)
class Agreement:
    """Per column: the gap in means in reference SDs, the ratio of SDs, and both as z-scores."""

    mean_gap: Array
    sd_ratio: Array
    mean_z: Array
    sd_z: Array
    threshold: float
    tails: Tails | None = None  # moments alone do not show them

    @property
    def worst_z(self) -> Array:
        return np.maximum(np.abs(self.mean_z), np.abs(self.sd_z))

    @property
    def differs(self) -> Array:
        in_tails = np.abs(self.tails.z) > self.tails.threshold if self.tails else False
        return (self.worst_z > self.threshold) | in_tails

    @property
    def agrees(self) -> bool:
        return not self.differs.any()


def moments(draws: Array) -> Moments:
    """From (chains, draws, columns)."""
    with np.errstate(all="ignore"):
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
        mean_error = sd / np.sqrt(ess_mean(draws))
    return Moments(mean, sd, np.nan_to_num(mean_error), np.nan_to_num(log_sd_error(draws)))


def agreement_of_draws(found: Array, reference: Array) -> Agreement:
    """A heavy tail's moments have no standard error, so their z-scores come from clipped draws.

    The tails, and the gaps that are reported, come from the draws as they are.
    """
    runs = found, reference
    both = [moments(draws) for draws in runs]
    result = agreement(*both)
    heavy = heavy_tailed(found) | heavy_tailed(reference)
    if heavy.any():
        edges = [_quantile([draws[..., heavy] for draws in runs], at) for at in (0.02, 0.98)]
        clipped = agreement(*(moments(np.clip(draws[..., heavy], *edges)) for draws in runs))
        result.mean_z[heavy], result.sd_z[heavy] = clipped.mean_z, clipped.sd_z
    return replace(result, tails=_tails(runs, heavy, _fixed(*both)))


def agreement(found: Moments, reference: Moments) -> Agreement:
    with np.errstate(all="ignore"):
        gap = found.mean - reference.mean
        ratio = found.sd / reference.sd
        mean_z = gap / np.hypot(found.mean_error, reference.mean_error)
        sd_z = np.log(ratio) / np.hypot(found.log_sd_error, reference.log_sd_error)
        mean_gap = gap / reference.sd
    fixed = _fixed(found, reference)
    mean_z, sd_z = (np.where(fixed, 0, np.nan_to_num(z, nan=np.inf)) for z in (mean_z, sd_z))
    threshold = _threshold(2 * len(gap))
    return Agreement(
        np.where(fixed, 0, mean_gap), np.where(fixed, 1, ratio), mean_z, sd_z, threshold
    )


def _tails(runs: Sequence[Array], heavy: Array, fixed: Array) -> Tails:
    centre = _quantile(runs, 0.5)
    far = [np.abs(x - centre) for x in runs]
    outward = {"low": [-x for x in runs], "high": runs, "far": far}
    with np.errstate(all="ignore"):
        tests = np.array([_tail(outward[side], size) for side, size in _TAILS])
    worst = np.abs(tests[:, 2]).argmax(axis=0)
    share, reference_share, z = tests[worst, :, np.arange(len(worst))].T
    # Heavy tails have half the false alarms to themselves, or hundreds of Gaussian columns would
    # blunt the only test that sees past the clipping.
    thresholds = (_threshold(2 * len(_TAILS) * int(group.sum())) for group in (heavy, ~heavy))
    sides = np.array([side for side, _ in _TAILS])[worst]
    return Tails(sides, share, reference_share, np.where(fixed, 0, z), np.where(heavy, *thresholds))


def _tail(runs: Sequence[Array], size: float) -> Array:
    """Each run's share of draws among the pooled highest, and the z of their difference.

    That z is the root of a binomial deviance at each run's ESS, which holds for few draws too.
    """
    edge = _quantile(runs, 1 - size)
    share = np.array([(x > edge).mean(axis=(0, 1)) for x in runs])
    # A run that seldom passes the edge has its ESS from its own highest draws.
    edges = [np.minimum(edge, _quantile([x], 1 - size)) for x in runs]
    ess = np.array([ess_mean(x >= own) for x, own in zip(runs, edges, strict=True)])
    common = (ess * share).sum(axis=0) / ess.sum(axis=0)
    terms = [ess * p * np.log(p / q) for p, q in ((share, common), (1 - share, 1 - common))]
    z = np.sqrt(2 * np.abs(np.nansum(terms, axis=(0, 1))))
    return np.array([*share, np.sign(share[0] - share[1]) * z])


def _quantile(runs: Sequence[Array], share: float) -> Array:
    """Of the pooled draws. Sorting is several times quicker than np.quantile."""
    ordered = np.sort(np.concatenate([chain for draws in runs for chain in draws]).T.copy())
    return ordered[:, round(share * (ordered.shape[1] - 1))]


def _fixed(found: Moments, reference: Moments) -> Array:
    """Columns such as the diagonal of a correlation matrix vary by rounding alone."""
    rounding = 1e-12 * np.abs(reference.mean)
    same = np.isclose(found.mean, reference.mean, rtol=1e-9, atol=0)
    return same & (np.maximum(found.sd, reference.sd) <= rounding)


def _threshold(tests: int) -> float:
    return -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * max(tests, 2)))
