"""The learner that every model gets: scales and a few axes, from ever better draws."""

from collections.abc import Iterator, Sequence

import numpy as np

from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.coordinates import best_coordinates
from aestan.learning.plain import plain_steps
from aestan.learning.rounds import Round
from aestan.learning.search import Proposal, Search
from aestan.sampling import cost


def arrival(search: Search) -> Iterator[Proposal]:
    """With no layers yet, the chains go the rest of the way by themselves."""
    if search.best.window:
        search.descend()
    yield from ()


def axes(search: Search) -> Iterator[Proposal]:
    """Behind the layers that stand, unless the chains are still far apart there."""
    best = search.best
    if best.window or (best.rhat >= limits.APART and not search.base):
        search.descend()
        yield from _in_rounds(search, Stack(), limits.AXES_ROUNDS, None)
    elif best.rhat >= limits.MIXED and search.repays(
        limits.ROUNDS[-1] * best.walk.steps * best.step_price
    ):
        yield from _in_rounds(search, best.later, limits.AXES_ROUNDS[2:], best)


def plain(search: Search) -> Iterator[Proposal]:
    """The same with no other layers, where that may be cheaper than those that stand."""
    best = search.best
    if not best.later:
        return
    linear = best_coordinates(search.target, best.samples, Stack()).whole()
    steps = plain_steps(seen := best.samples.behind(linear), Stack())
    price = limits.BEST_SLOWNESS * steps * cost.step_seconds(search.target, linear)
    normal = limits.GAUSSIAN * search.target.dimension
    if best.misfit < normal < seen.misfits().sum():
        price *= limits.NORMAL_GAIN
    if price * limits.NOISE**2 < best.price:
        yield Proposal(Stack(), limits.ROUNDS[1], int(np.log2(steps + 1)) + 2)


def _in_rounds(
    search: Search, later: Stack, totals: Sequence[int], earlier: Round | None
) -> Iterator[Proposal]:
    """Until the chains have met and the misfit has stopped falling, or they are not meeting."""
    depth = limits.DEPTH
    for number, total in enumerate(totals):
        yield Proposal(later, total, depth)
        new = search.last
        is_flat = new.misfit > limits.FLAT * (earlier.misfit if earlier else np.inf)
        is_flat |= new.misfit < limits.GAUSSIAN * search.target.dimension
        is_stalled = number >= 2 and earlier and new.rhat > max(limits.SETTLED, 0.9 * earlier.rhat)
        is_spent = number and not search.affords(2 * total * new.walk.steps * new.step_price)
        is_outdone = (
            new.walk is not search.best.walk
            and new.price > search.best.price * limits.OUTDONE / (1 + number)
        )
        if is_outdone or is_stalled or is_spent or (new.rhat < limits.MIXED and is_flat):
            return
        depth += 0 if new.rhat < limits.MIXED else 2 if new.rhat < limits.APART else 3
        earlier = new
