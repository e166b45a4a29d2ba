"""Short, shallow runs of Stan in given coordinates, how well each went, and what all may cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import plain_rhat
from aestan.diagnostics.densities import Evaluation
from aestan.engines.base import DIVERGING, LP, Model
from aestan.layers.stack import Stack
from aestan.learning.stacks import stack_and_scale
from aestan.sampling import cost
from aestan.sampling.plan import STAN_WARMUP, Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk

FIRST_DEPTH = 6
FLAT = 0.75  # a held-out misfit above this share of the last one has stopped falling
# R-hat within a round: to stop early, to be of use at all, and where chains are still on their way.
MIXED, SETTLED, APART = 1.3, 1.5, 2.0
_SHARE = 0.5  # of plain Stan's predicted time, which learning may take
_BEST_SLOWNESS = 2.5  # what so short a round shows for independent draws


@dataclass(frozen=True)
class Round:
    samples: Presamples
    walk: Walk  # in u
    rhat: float
    slowness: float  # draws per effective draw
    misfit: float  # of its draws, in the coordinates that they were drawn in
    price: float  # of one draw
    coordinates: Coordinates
    later: Stack = Stack()
    kept: Stack = Stack()  # `later`, where draws alone would not give it again
    diverged: float = 0.0  # share of its draws

    @property
    def effective_price(self) -> float:
        return self.price * self.slowness

    @property
    def stack(self) -> Stack:
        return self.coordinates.whole() + self.later


class Rounds:
    """Runs them, and keeps their budget in predicted seconds. `seen` is given each one's draws."""

    def __init__(self, target: Target, settings: Settings, seen: Callable[[Array], None]) -> None:
        self.target, self.settings, self._seen = target, settings, seen
        self.spent, self.plain_seconds = 0.0, np.inf
        self._price = cost.gradient_seconds(target)
        self.cheapest_kept: Round | None = None
        self.latest: tuple[Stack, Model]  # of the last round, once there is one

    def affords(self, seconds: float) -> bool:
        return self.spent + seconds <= _SHARE * self.plain_seconds

    def predict_plain(self, unrotated: Round, depth: int) -> None:
        """Trajectories that the depth cut short would go on until the slowest value mixed."""
        steps, settings = unrotated.walk.steps, self.settings
        if steps > 0.75 * 2**depth:
            steps *= np.sqrt(max(unrotated.slowness / _BEST_SLOWNESS, 1))
        price = min(steps, 2**settings.max_depth) * cost.gradient_seconds(self.target.unreduced())
        self.plain_seconds = float(settings.chains * (STAN_WARMUP + settings.transitions) * price)

    def witness(self, draws: Array) -> None:
        """Keep (chains, draws, u) as evidence for the final check."""
        if len(draws):
            self._seen(draws)

    def probe(self, points: Array) -> Evaluation:
        self.spent += len(points) * self._price
        return self.target.probe(points)

    def run(
        self, coordinates: Coordinates, later: Stack, walk: Walk, total: int, depth: int
    ) -> Round:
        target, delta = self.target, self.settings.adapt_delta
        stack, scale = stack_and_scale(coordinates, later)
        stack = target.turned(stack, target.dimension)
        metric = np.ones(walk.points.shape) * (1 if scale is None else scale**2)
        walk = replace(walk, points=stack.encode(walk.points), inv_metric=metric)
        model = target.load(stack, walk.points).model
        self.latest = stack, model
        draws, depth = max(20, total // len(walk.points)), min(depth, self.settings.max_depth)
        blocks = [walk.find_step_size(model, depth, delta)]
        blocks += [walk.tune(model, n, depth, delta) for n in (6, draws - 10)]
        points = stack.decode(np.concatenate([block.points for block in blocks], axis=1))
        density = np.concatenate([block.stats[..., LP, None] for block in blocks], axis=1)
        self.witness(points)
        fresh = _with_gradients(target, points)
        price = walk.steps * cost.step_seconds(target, stack)
        self.spent += density.size * price
        walk = replace(walk, points=points[:, -1])
        found = judged(fresh, np.concatenate([points, density], 2), walk, price, coordinates, later)
        return replace(found, diverged=float(blocks[-1].stats[..., DIVERGING].mean()))

    def run_whitened(self, later: Stack, walk: Walk, total: int, depth: int) -> Round:
        """In layers that need no help from draws."""
        size = self.target.dimension
        unit = Coordinates(np.zeros(size), np.ones(size), np.zeros((size, 0)), np.zeros(0))
        walk = replace(walk, step_size=np.full(len(walk.points), 1.3 * size**-0.25))
        return self.run(unit, later, walk, total, depth)

    def again(self, last: Round, total: int) -> Round:
        new = self.run(last.coordinates, last.later, last.walk, total, FIRST_DEPTH)
        return replace(new, kept=last.kept)

    def result(self, last: Round) -> Presampled:
        walk, step_size = last.walk, float(np.median(last.walk.step_size))
        ended = walk.points, step_size, walk.steps, last.rhat < SETTLED
        return Presampled(last.samples, *ended, last.kept, self.plain_seconds)


def judged(
    samples: Presamples,
    views: Array,
    walk: Walk,
    price: float,
    coordinates: Coordinates,
    later: Stack,
) -> Round:
    """`views` has the values to judge the mixing by, as (chains, draws, values)."""
    gap = misfit.misfit_in(coordinates.whole() + later, samples)
    mixing = float(plain_rhat(views).max()), _slowness(views)
    return Round(samples, walk, *mixing, gap, price, coordinates, later)


def _slowness(draws: Array) -> float:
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
