"""Looking for the cause of divergences.

stanli's sampler takes any exception for a divergence and keeps no message, even where Stan would
stop. So more trajectories are run from the draws that diverged, through calls that do report.
"""

import re
from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import DIVERGENT_ENERGY, DIVERGING, STEP_SIZE, STEPS, Chains
from aestan.stan.program import Program

_BOUNDS = re.compile(r"<\s*(?:lower|upper)[^>]*>")
_CHOICE = re.compile(r"[<>?]|[=!]=|\b(?:if|while|to_int|int_step)\b")
_MOST_STEPS = 64


def trajectories(program: Program, run: Chains, earlier: int) -> int:
    """How many to run, after `earlier` runs that had divergences too."""
    # Only a program that makes choices can have an error at some points and not at others.
    code = "".join(map(program.body, ("functions", "transformed parameters", "model")))
    if _CHOICE.search(_BOUNDS.sub("", code)):
        return max(32, run.stats[..., 0].size // 12)
    return 0 if earlier & (earlier - 1) else 8  # ever more rarely, just for the messages


def retrace(
    run: Chains,
    count: int,
    log_density: Callable[[Array], tuple[Array, Array]],
    seed: int,
    boldest: float = 4,
) -> None:
    rng = np.random.default_rng(seed)
    chain, draw = rng.choice(np.argwhere(run.stats[..., DIVERGING]), count).T
    point = run.points[chain, draw]
    step = run.stats[chain, draw, STEP_SIZE, None] * np.sqrt(run.inv_metric[chain])
    # More momentum than usual, since it may have taken a rare one to reach the fault.
    momentum = rng.normal(size=point.shape) * np.linspace(1, boldest, count)[:, None]
    density, gradient = log_density(point)
    with np.errstate(all="ignore"):
        limit = (momentum**2).sum(axis=1) / 2 - density + DIVERGENT_ENERGY
        for _ in range(min(_MOST_STEPS, 2 + int(run.stats[..., STEPS].mean()))):
            momentum = momentum + step * gradient / 2
            point = point + step * momentum
            density, gradient = log_density(point)
            momentum = momentum + step * gradient / 2
            going = (momentum**2).sum(axis=1) / 2 - density < limit
            point, momentum, gradient, step, limit = (
                values[going] for values in (point, momentum, gradient, step, limit)
            )
