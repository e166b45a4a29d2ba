"""Learning the effects layer.

Well-measured effects, written as z, move by many SDs whenever their covariance does. No
interpolation is exact enough for that.
"""

import numpy as np

from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Effects, Scale
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.blocks import Block, find_blocks
from aestan.learning.hierarchy import Variable, variables
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import behind


def effects(pilot: Pilot) -> Proposals:
    """Propose the layer again and again, each time from where the chains have got to."""
    exact, own = pilot.exact, variables(pilot.target)
    if exact.has(Effects):
        return
    probe = behind(pilot.target.probe, exact)
    blocks = find_blocks(probe, exact.encode(pilot.ends[0]), own)
    # With one effect per group, the general layer does as well, and warps the scale too.
    if all(len(block.own) == 1 for block in blocks):
        return
    hubs = _hubs(own, blocks)
    while True:
        seen = pilot.samples.latest(0.5).behind(exact)
        if not (layers := [*filter(None, (_fitted(one, probe, seen, hubs) for one in blocks))]):
            return
        whole = Stack(tuple(layers)) + exact
        pilot = yield Proposal(_scaled(layers, seen) + whole, is_white=True, exact=whole)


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
