"""Short, shallow runs of Stan in given coordinates, and what an effective draw cost in each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common import progress
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.diagnostics.densities import Evaluation
from aestan.engines.base import DIVERGING, LP
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.coordinates import stack_and_scale
from aestan.learning.descent import Window, by_time
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk


@dataclass(frozen=True)
class Round:
    """Its samples may begin with those of earlier rounds."""

    samples: Presamples
    walk: Walk  # in u
    coordinates: Coordinates
    later: Stack  # from behind the coordinates to u
    rhat: float
    slowness: float  # draws per effective draw
    steps: float  # per effective draw
    step_price: float
    diverged: float = 0.0  # share of the draws
    window: Window | None = None  # if it is one of the descent, whose draws are not yet typical

    @cached_property
    def effort(self) -> float:
        """Gradients per effective draw, with steps that are short enough not to diverge."""
        return self.steps * max(1, float(np.median(self.walk.step_size)) / self._fit[1])

    @property
    def price(self) -> float:
        """Of an effective draw. Chains that have not met hide how far they have to go."""
        doubt = float(np.clip(self.rhat, limits.MIXED, limits.APART)) / limits.MIXED
        return self.effort * self.step_price * doubt**2

    @property
    def misfit(self) -> float:
        """Of the latest draws."""
        return self._fit[0]

    @cached_property
    def _fit(self) -> tuple[float, float]:
        seen = self.samples.behind(self.stack)
        return float(seen.latest(0.5).misfits().sum()), safe_step(seen)

    @property
    def is_settled(self) -> bool:
        return self.rhat < limits.SETTLED

    @property
    def stack(self) -> Stack:
        return self.coordinates.whole() + self.later

    def presampled(self, plain_seconds: float) -> Presampled:
        walk, step_size = self.walk, float(np.median(self.walk.step_size))
        ended = walk.points, step_size, walk.steps, self.is_settled
        return Presampled(self.samples, *ended, self.later, plain_seconds)


class Rounds:
    """Runs them, and adds up their predicted seconds. `seen` is given each one's draws."""

    def __init__(self, target: Target, settings: Settings, seen: Callable[[Array], None]) -> None:
        self.target, self.settings, self._seen = target, settings, seen
        self.spent, self.gradient_price = 0.0, cost.gradient_seconds(target)

    def witness(self, draws: Array) -> None:
        """Keep (chains, draws, u) as evidence for the final check."""
        if len(draws):
            self._seen(draws)

    def probe(self, points: Array) -> Evaluation:
        self.spent += len(points) * self.gradient_price
        return self.target.probe(points)

    def run(
        self, coordinates: Coordinates, later: Stack, walk: Walk, total: int, depth: int
    ) -> Round:
        progress.doing("Testing the coordinates in a short run")
        target, delta = self.target, self.settings.adapt_delta
        stack, scale = stack_and_scale(coordinates, later)
        stack = target.turned(stack, target.dimension)
        metric = np.ones(walk.points.shape) * (1 if scale is None else scale**2)
        walk = replace(walk, points=stack.encode(walk.points), inv_metric=metric)
        model = target.load(stack, walk.points).model
        draws, depth = max(20, total // len(walk.points)), min(depth, self.settings.max_depth)
        blocks = [walk.find_step_size(model, depth, delta)]
        blocks += [walk.tune(model, n, depth, delta) for n in (6, draws - 10)]
        points = stack.decode(np.concatenate([block.points for block in blocks], axis=1))
        density = np.concatenate([block.stats[..., LP, None] for block in blocks], axis=1)
        if total:  # otherwise the chains are only passing through
            self.witness(points)
        walk, views = replace(walk, points=points[:, -1]), np.concatenate([points, density], 2)
        found = judged(
            target, with_gradients(target, points), views, walk, coordinates, later, depth
        )
        self.spent += density.size * walk.steps * found.step_price
        return replace(found, diverged=float(blocks[-1].stats[..., DIVERGING].mean()))


def judged(
    target: Target,
    samples: Presamples,
    views: Array,
    walk: Walk,
    coordinates: Coordinates,
    later: Stack,
    depth: int,
) -> Round:
    """`views` has the values to judge the mixing by, as (chains, draws, values)."""
    slowness, rhat = _slowness(views), float(plain_rhat(views).max())
    steps = walk.steps * slowness
    if walk.steps > 0.75 * 2**depth:  # cut short, so they diffused where they could have glided
        steps /= np.sqrt(max(slowness / limits.BEST_SLOWNESS, 1))
    price = cost.step_seconds(target, stack_and_scale(coordinates, later)[0])
    return Round(samples, walk, coordinates, later, rhat, slowness, steps, price)


def safe_step(seen: Presamples) -> float:
    """The longest step that a whole run can take without diverging, from whitened draws.

    A draw's misfit is about the curvature there, and acceptance tells only of the usual one.
    """
    z, g = (own - np.median(own, axis=0) for own in (seen.points, seen.gradients))
    # A heavy tail has a misfit too, but is flatter than a normal.
    sizes = np.nan_to_num(((z + g) ** 2 * (np.abs(g) > np.abs(z))).sum(axis=1), nan=1e12)
    median, upper, rare = np.quantile(sizes, [0.5, 0.75, 0.98])
    # No Gaussian gives more, however stiff: the factor is from the quantiles of χ²(1).
    rough = max(rare - median - 5.7 * (upper - median), 0)
    return float(limits.SAFE_STEP / np.sqrt(1 + rough / limits.ROUGH))


def _slowness(draws: Array) -> float:
    """Of the slowest value, from its jumps against its spread over all chains."""
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return float(np.clip(np.nan_to_num(4 * draws.var(axis=(0, 1)) / jumps).max() - 1, 1, 200))


def with_gradients(target: Target, points: Array) -> Presamples:
    flat = by_time(points)
    gradients = target.gradients(flat)
    valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[valid], gradients[valid])
