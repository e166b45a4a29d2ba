"""The rows of a regression that shape its posterior, so that Stan can leave out the others.

Where classes are well separated, most rows lie so far out on the link's flat tail that they bound
nothing. Stan samples the same program on the remaining rows, and the correction restores the rest.
Nothing here knows the link: it guesses from the linear predictor, and tests the guess on the model.
"""

import math

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.common.errors import InputError
from aestan.engines.base import LP, ChainDied, ProgramError
from aestan.sampling import cost
from aestan.sampling.correction import can_correct, independence_chains
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import Walk
from aestan.stan.folding import fold_of
from aestan.stan.products import Multiple

# Summed over the rows left out. Rows shield each other, so far fewer proposals are really rejected.
_TRIED_RISKS = (0.6, 0.3, 0.1, 0.03)
_ENOUGH_ACCEPTANCE = 0.93
_LARGEST_SHARE = 0.6  # of the rows; with more, the trials and the repeats eat the gain
_SHORTEST_RUN = 10.0  # core-seconds; a shorter one would not repay the trials
_TRIAL_DRAWS = 200


def live_rows(target: Target, pre: Presampled, plan: Plan, draws: int) -> Array | None:
    """Indices from 0, or None unless leaving out the other rows is both safe and faster."""
    design, seconds = _design(target), draws * pre.steps * cost.gradient_seconds(target)
    if design is None or seconds < _SHORTEST_RUN or not target.regression:
        return None
    theta, recent = target.reduction.decode(pre.samples.points), pre.samples.points[-_TRIAL_DRAWS:]
    density = target.density(recent)
    risks = rejection_risks(design, theta[:, target.regression.span])
    order = np.argsort(risks, kind="stable")
    counts = np.searchsorted(np.cumsum(risks[order[:-1]]), _TRIED_RISKS)
    for left_out in np.unique(counts)[::-1]:
        rows = np.sort(order[left_out:])
        if len(rows) > _LARGEST_SHARE * len(design):
            break
        try:
            part = target.on_rows(rows)
            covers = can_correct(density - part.density(recent), _ENOUGH_ACCEPTANCE)
            if covers and _stays_within(part, target, pre, plan):
                return rows
        except (InputError, BadRewrite, ChainDied, ProgramError):  # it needs its rows in other ways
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
    problem, regression = target.problem, target.regression
    fold = fold_of(problem.program, regression.coefficients) if regression else None
    if not (fold and cost.is_mostly_design(target)) or len(fold.designs) > 1:
        return None
    if any(product.multiple != Multiple() for product in fold.products):
        return None
    [(name, kind)], data = fold.designs.items(), problem.data
    return np.asarray(data[name]) if name in data and kind.shape[0] in data else None


def _stays_within(part: Target, whole: Target, pre: Presampled, plan: Plan) -> bool:
    """A trial run, since pre-samples never visit the places that the other rows rule out."""
    z, chains = plan.stack.encode(pre.ends), len(pre.ends)
    metric = np.ones(z.shape) * (1 if plan.scale is None else plan.scale**2)
    walk, depth = (
        Walk(z, metric, np.full(chains, pre.step_size)),
        math.ceil(math.log2(pre.steps + 1)),
    )
    trial = walk.draw(part.load(plan.stack, z).model, max(20, _TRIAL_DRAWS // chains), depth)
    path = plan.stack.path(trial.points)
    density = whole.density(np.concatenate(path.end)).reshape(chains, -1) + path.log_factor
    corrected = independence_chains(density - trial.stats[..., LP], generator(0, "rows"))
    return bool(corrected.accepted.mean() >= _ENOUGH_ACCEPTANCE)
