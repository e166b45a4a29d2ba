"""The rows of a regression that shape its posterior, so that Stan can leave out the others.

Where classes are well separated, most rows lie so far out on the link's flat tail that they bound
nothing. Stan samples the same program on the remaining rows, and the correction restores the rest.
Nothing here knows the link: it guesses from the linear predictor, and tests the guess on the model.
"""

import math

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.diagnostics.weights import predicted_acceptance
from aestan.engines.base import LP, ChainDied
from aestan.learning.presample import Presampled
from aestan.sampling import cost
from aestan.sampling.correction import has_outlying_weight, independence_chains
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import Walk

# Summed over the rows left out. Rows shield each other, so far fewer proposals are really rejected.
_TRIED_RISKS = (0.6, 0.3, 0.1, 0.03)
_ENOUGH_ACCEPTANCE = 0.93
_LARGEST_SHARE = 0.6  # of the rows; with more, the trials and the repeats eat the gain
_SHORTEST_RUN = 10.0  # core-seconds; a shorter one would not repay the trials
_TRIAL_DRAWS = 200


def live_rows(
    target: Target, pre: Presampled, coordinates: Coordinates, draws: int
) -> Array | None:
    """Indices from 0, or None unless leaving out the other rows is both safe and faster."""
    design, seconds = _design(target), draws * pre.steps * cost.gradient_seconds(target)
    if design is None or seconds < _SHORTEST_RUN:
        return None
    assert target.regression
    theta = target.lift(pre.samples.points, np.random.default_rng(0))[0]
    risks = rejection_risks(design, theta[:, target.regression.span])
    order = np.argsort(risks, kind="stable")
    counts = np.searchsorted(np.cumsum(risks[order[:-1]]), _TRIED_RISKS)
    for left_out in np.unique(counts)[::-1]:
        rows = np.sort(order[left_out:])
        if len(rows) > _LARGEST_SHARE * len(design):
            break
        try:
            part = target.on_rows(rows)
            if _covers(part, target, pre) and _stays_within(part, target, pre, coordinates):
                return rows
        except (InputError, BadRewrite, ChainDied):  # the program needs its rows in other ways
            break
    return None


def rejection_risks(design: Array, coefficients: Array) -> Array:
    """E min(1, exp(−η)) for each row, with η Gaussian and signed so that its mean is positive.

    Under a logistic link, this bounds the share of proposals that the row would reject if left out.
    """
    from scipy.special import log_ndtr

    centre = coefficients.mean(axis=0)
    root = np.asarray(np.linalg.qr(coefficients - centre, mode="r")) / np.sqrt(len(coefficients))
    mean, sd = np.abs(design @ centre), np.linalg.norm(design @ root.T, axis=1).clip(1e-9, 1e4)
    tail = sd**2 / 2 - mean + log_ndtr(mean / sd - sd)
    return np.exp(np.logaddexp(log_ndtr(-mean / sd), tail))


def _design(target: Target) -> Array | None:
    """The one design, where it is data and so is its number of rows."""
    if not (target.regression and target.reduction) or len(target.regression.rows) > 1:
        return None
    [(name, kind)], data = target.regression.fold.designs.items(), target.problem.data
    return np.asarray(data[name]) if name in data and kind.shape[0] in data else None


def _covers(part: Target, whole: Target, pre: Presampled) -> bool:
    """Whether the density at the pre-samples is nearly the same without the other rows."""
    points = pre.samples.points[-_TRIAL_DRAWS:]
    weights = whole.density(points) - part.density(points)
    return predicted_acceptance(weights) >= _ENOUGH_ACCEPTANCE and not has_outlying_weight(weights)


def _stays_within(part: Target, whole: Target, pre: Presampled, coordinates: Coordinates) -> bool:
    """A trial run, since pre-samples never visit the places that the other rows rule out."""
    loaded = part.load(part.slice_chart(coordinates.dense()), pre.ends)
    chains = len(pre.ends)
    walk = Walk(loaded.encode(pre.ends), np.ones(pre.ends.shape), np.full(chains, pre.step_size))
    depth = math.ceil(math.log2(pre.steps + 1))
    trial = walk.draw(loaded.model, max(20, _TRIAL_DRAWS // chains), depth)
    density = whole.density(np.concatenate(loaded.decode(trial.points))).reshape(chains, -1)
    corrected = independence_chains(density - trial.stats[..., LP], np.random.default_rng(0))
    return bool(corrected.accepted.mean() >= _ENOUGH_ACCEPTANCE)
