"""One short, shallow run of Stan in given coordinates, and how well it went."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.engines.base import LP
from aestan.layers.stack import Stack
from aestan.learning.stacks import stack_and_scale
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk

FIRST_DEPTH = 6
FLAT = 0.75  # a held-out misfit above this share of the last one has stopped falling
# R-hat within a round: to stop early, to be of use at all, and where chains are still on their way.
MIXED, SETTLED, APART = 1.3, 1.5, 2.0


@dataclass(frozen=True)
class Round:
    samples: Presamples
    walk: Walk  # in u
    rhat: float
    slowness: float  # draws per effective draw
    misfit: float  # of its draws, in the coordinates that they were drawn in
    price: float  # of one draw

    @property
    def effective_price(self) -> float:
        return self.price * self.slowness

    def as_result(self, samples: Presamples, probed: Stack) -> Presampled:
        walk, step_size = self.walk, float(np.median(self.walk.step_size))
        return Presampled(samples, walk.points, step_size, walk.steps, self.rhat < SETTLED, probed)


Run = Callable[[Coordinates, Stack, Walk, int, int], Round]


def run_round(
    target: Target,
    settings: Settings,
    seen: Callable[[Array], None],
    coordinates: Coordinates,
    later: Stack,
    walk: Walk,
    total: int,
    depth: int,
) -> Round:
    stack, scale = stack_and_scale(coordinates, later)
    stack = target.turned(stack, target.dimension)
    metric = np.ones(walk.points.shape) * (1 if scale is None else scale**2)
    walk = replace(walk, points=stack.encode(walk.points), inv_metric=metric)
    model = target.load(stack, walk.points).model
    draws, depth = max(20, total // len(walk.points)), min(depth, settings.max_depth)
    blocks = [walk.find_step_size(model, depth, settings.adapt_delta)]
    blocks += [walk.tune(model, n, depth, settings.adapt_delta) for n in (6, draws - 10)]
    points = stack.decode(np.concatenate([block.points for block in blocks], axis=1))
    density = np.concatenate([block.stats[..., LP, None] for block in blocks], axis=1)
    seen(points)
    views = np.concatenate([points, density], axis=2)
    rhat = float(plain_rhat(views).max())
    fresh = _with_gradients(target, points)
    gap = misfit.misfit_in(coordinates.whole() + later, fresh)
    price = walk.steps * (
        cost.gradient_seconds(target)
        + stack.price() * (not stack.is_linear or not cost.absorbs_rotation(target))
    )
    return Round(fresh, replace(walk, points=points[:, -1]), rhat, slowness(views), gap, price)


def slowness(draws: Array) -> float:
    """Of the slowest value, from its jumps against its spread over all chains."""
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return float(np.clip(np.nan_to_num(4 * draws.var(axis=(0, 1)) / jumps).max() - 1, 1, 200))


def _with_gradients(target: Target, points: Array) -> Presamples:
    flat = by_time(points)
    gradients = target.gradients(flat)
    valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[valid], gradients[valid])


def by_time(values: Array) -> Array:
    return values.swapaxes(0, 1).reshape(-1, values.shape[2])
