"""The trial that decides whether split HMC makes most of a run's transitions."""

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import ACCEPTANCE, DIVERGING, STEPS, Split
from aestan.engines.split import LENGTHS, REFINEMENTS
from aestan.sampling.walk import Sampler, Walk, step_factor

_LENGTH = 2.2  # over a quarter turn, so that a direction which is a little wide mixes too
_LONGEST_NUTS = 7.0  # it turns back within 2π on a normal: longer ones mean wide directions
_OVERSHOOT = 0.6  # of the way from `delta` to one, since a rejection loses a whole trajectory
_TRIALS, _DRAWS, _SETTLED = 3, 15, 1.15
LEAST_GAIN = 1.7  # in gradients per draw: its draws are often a quarter less effective than Stan's


def try_split(walk: Walk, sampler: Sampler, centre: Array, depth: int, delta: float) -> None:
    """The walk keeps it if it takes longer steps than Stan can, and far fewer."""
    nuts_step, aim = float(np.median(walk.step_size)), delta + (1 - delta) * _OVERSHOOT
    if nuts_step * 2**depth < REFINEMENTS[-1] * _LENGTH:  # only Stan's trajectories have a limit
        return
    scale, step, nuts_steps = np.sqrt(walk.inv_metric[0]), 2 * nuts_step, np.zeros(0)
    for _ in range(_TRIALS):
        tried = min(step, _LENGTH / 2)
        walk.split = Split(centre, scale, _LENGTH, tried)
        stats, first = walk.draw(sampler, _DRAWS, depth).stats, walk.nuts_draws(_DRAWS)
        own = np.concatenate(stats[:, first:])
        nuts_steps = np.append(nuts_steps, stats[:, :first, STEPS])
        is_first_try = own[:, STEPS] <= np.ceil(LENGTHS[1] * _LENGTH / tried)
        step = tried * step_factor(float((own[:, ACCEPTANCE] * is_first_try).mean()), aim)
        is_wide = nuts_step * np.quantile(nuts_steps, 0.25) > _LONGEST_NUTS
        if is_wide or step < nuts_step / 2 or tried / _SETTLED < step:
            break
    step = min(step, _SETTLED * tried, _LENGTH / 2)
    is_suited = step > nuts_step and not is_wide and not own[:, DIVERGING].any()
    gain = nuts_steps.mean() / (own[:, STEPS].mean() * tried / step) if is_suited else 0.0
    if gain >= LEAST_GAIN:
        walk.split = Split(centre, scale, _LENGTH, step)
    else:
        walk.split, walk.steps = None, float(nuts_steps.mean())
