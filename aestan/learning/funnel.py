"""Learning a hierarchical model's funnels from its draws.

The parameters split into a few shared ones and the local rest. Given the shared ones, a local one
is taken to be Gaussian: its mean is linear in them, and its log scale follows some, the gauges.
"""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.layers import Funnel
from aestan.learning.hierarchy import Hierarchy

_WIDTH = 3.0  # in SDs of a gauge: beyond what the pre-samples saw, the scales level off
_WEAKEST = 0.4  # what a gauge's funnel must add to its precision, as a share of the marginal one
_MOST_ROUGHENING = 1.25
_LARGEST_STEP = 2.0  # of a log scale, per width
_STEPS = 3


def learned_funnel(points: Array, gradients: Array, hierarchy: Hierarchy) -> Funnel | None:
    """By regression of each local gradient on the draws. None if no gauge matters."""
    shared, gauges = hierarchy.shared, hierarchy.possible_gauges
    if not (len(gauges) and hierarchy.groups) or len(points) < 4 * (len(shared) + len(gauges)):
        return None
    width = _WIDTH * points[:, gauges].std(axis=0)
    if not (width > 0).all():
        return None
    size = points.shape[1]
    shift, rates = np.zeros((size, len(shared))), np.zeros((size, len(gauges)))
    funnel = Funnel(points.mean(axis=0), shared, shift, gauges, width, rates)
    for step in range(_STEPS):
        funnel = _improved(funnel, points, gradients, hierarchy.groups)
        kept = (
            2 * (funnel.rates**2).sum(axis=0) * funnel.levels(points - funnel.centre).var(axis=0)
            > _WEAKEST
        )
        if step:  # one step from zero is too rough to judge
            kept &= _roughening(funnel, points, gradients) < _MOST_ROUGHENING
        if not kept.any():
            return None
        funnel = replace(
            funnel,
            gauges=funnel.gauges[kept],
            width=funnel.width[kept],
            rates=funnel.rates[:, kept],
        )
    return funnel


def _roughening(funnel: Funnel, points: Array, gradients: Array) -> Array:
    """What the map does to the variance of each gauge's gradient.

    It grows where local parameters are tied to each other, which the regressions do not see.
    """
    pulled = funnel.pull(funnel.encode(points), gradients)
    return pulled[:, funnel.gauges].var(axis=0) / gradients[:, funnel.gauges].var(axis=0)


def _improved(funnel: Funnel, points: Array, gradients: Array, groups: list[slice]) -> Funnel:
    """One Gauss-Newton step. A local gradient is −λ·(x − b·shared)·(1 − 2·rates·levels)."""
    v = funnel.encode(points)
    x, g, given, levels = (
        part - part.mean(axis=0)
        for part in (v, funnel.pull(v, gradients), v[:, funnel.shared], funnel.levels(v))
    )
    units = given.std(axis=0) + 1e-300
    inverse = np.linalg.pinv(given / units) / units[:, None]
    pairs = (levels[:, :, None] * levels[:, None, :]).reshape(len(levels), -1)
    shift, rates, count = funnel.shift.copy(), funnel.rates.copy(), levels.shape[1]
    for group in groups:
        x_slope, g_slope = inverse @ x[:, group], inverse @ g[:, group]
        own_x, own_g = x[:, group] - given @ x_slope, g[:, group] - given @ g_slope
        with np.errstate(all="ignore"):
            precision = -(own_x * own_g).sum(axis=0) / (own_x**2).sum(axis=0)
            usable = (precision > 0) & np.isfinite(precision)
            pull = np.where(usable, own_g / precision, 0)
            slope = np.where(usable, x_slope + g_slope / precision, 0)
            spread = np.where(usable, own_x.std(axis=0), np.inf)
        own_x, misfit = own_x / spread, (pull + own_x) / spread
        gram = (own_x.T**2 @ pairs).reshape(-1, count, count)
        covariance = np.linalg.inv(gram + 1e-2 * np.eye(count))
        step = np.einsum("jkl,jl->jk", covariance, (own_x * misfit).T @ levels) / 2
        unexplained = misfit - 2 * own_x * (levels @ step.T)
        noise = ((own_x * unexplained).T ** 2 @ pairs).reshape(-1, count, count)
        variance = np.einsum("jkl,jlm,jmk->jk", covariance, noise, covariance) / 4
        step = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        rates[group] = _pooled(rates[group] + step, 2 * variance)
        shift[group] += slope.T
    return replace(funnel, shift=shift, rates=rates)


def _pooled(estimates: Array, variance: Array) -> Array:
    """Shrink each column toward its mean, and the mean toward zero, by what noise explains."""
    mean, noise = estimates.mean(axis=0), variance.mean(axis=0) + 1e-300
    signal = np.maximum(estimates.var(axis=0) - noise, 0)
    trust = np.maximum(1 - noise / len(estimates) / (mean**2 + 1e-300), 0)
    return trust * mean + (estimates - mean) * signal / (signal + variance + 1e-300)
