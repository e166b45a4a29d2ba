"""Learning the effects layer.

Well-measured effects, written as z, move by many SDs whenever their covariance does. No
interpolation is exact enough for that.
"""

from collections.abc import Iterator

import numpy as np

from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Effects, Scale
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.blocks import Block, find_blocks
from aestan.learning.hierarchy import Variable, variables
from aestan.learning.probing import behind
from aestan.learning.search import Proposal, Search


def effects(search: Search) -> Iterator[Proposal]:
    """Brief rounds while the chains are on their way, each in a layer from where they got to."""
    base, own = search.base, variables(search.target)
    probe, point = behind(search.rounds.probe, base), base.encode(search.best.walk.points[0])
    blocks = find_blocks(probe, point, own)
    # With one effect per group, the general layer does as well, and warps the scale too.
    if all(len(block.own) == 1 for block in blocks):
        return
    hubs = _hubs(own, blocks)
    for _ in range(limits.EFFECTS_ROUNDS):
        last = search.last
        seen = last.samples.latest(0.5).behind(base)
        if not (own_layers := [*filter(None, (_fitted(one, probe, seen, hubs) for one in blocks))]):
            return
        layers, has_arrived = Stack(tuple(own_layers)), not last.window and last.rhat < limits.APART
        later, total = _scaled(own_layers, seen) + layers + base, limits.ROUNDS[0] * has_arrived
        depth = limits.DEPTH - (not has_arrived)
        yield Proposal(later, total, depth, is_white=True, base=layers + base)
        new = search.last
        if last.window and new.rhat > limits.STUCK:  # so far out, the data's Gaussian was no guide
            search.descend(limits.MORE_WINDOWS)
            if search.last is last:
                return
        is_last = last.rhat < limits.MIXED or not search.repays(total * new.price / new.slowness)
        if has_arrived and new.is_settled and is_last:
            return


def _fitted(
    block: Block, evaluate: Evaluate, seen: Presamples, hubs: list[Array]
) -> Effects | None:
    """A variable that is one factor of a product would mislead, so each must lower the misfit."""
    points = seen.points[np.linspace(0, len(seen) - 1, limits.EFFECTS_POINTS).astype(int)]
    every = np.concatenate([np.zeros(0, int), *hubs])
    if not (layer_of := block.measured(evaluate, points, every)):
        return None

    def misfit(kept: Array) -> float:
        found = seen.behind(Stack((layer_of(kept),)))
        return float(np.median(((found.points + found.gradients)[:, block.own] ** 2).sum((1, 2))))

    least = misfit(kept := np.ones(len(every), bool))
    for variable in hubs[::-1]:
        if (own := misfit(fewer := kept & ~np.isin(every, variable))) <= least:
            least, kept = own, fewer
    return layer_of(kept)


def _scaled(layers: list[Effects], seen: Presamples) -> Stack:
    """The layers whiten their own values alone."""
    found = seen.behind(Stack(tuple(layers)))
    shift, scale = np.median(found.points, axis=0), balanced_scale(found.points, found.gradients)
    for layer in layers:
        shift[layer.own], scale[layer.own] = 0, 1
    return Stack((Scale(shift, scale),))


def _hubs(own: list[Variable], blocks: list[Block]) -> list[Array]:
    """The variables that the effects may trade places with, as an intercept does."""
    taken = np.concatenate([np.append(block.own, block.shared) for block in blocks])
    free = [one.indices for one in own if not (one.is_constrained or one.span.start in taken)]
    free.sort(key=len)
    return free[: (np.cumsum([len(one) for one in free]) <= limits.MOST_HUBS).sum()]
