"""Rounds in a basis from curvature. Each probes anew, as the chains find the centre."""

from collections.abc import Iterator

import numpy as np

from aestan.layers import Scale
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.basis.whitener import Whitener, lowest_price
from aestan.learning.hierarchy import hierarchy
from aestan.learning.probing import behind, unit_rows
from aestan.learning.search import Proposal, Search
from aestan.sampling import cost

_NUDGE = 0.1  # in log scale


def basis(search: Search) -> Iterator[Proposal]:
    target, plain = search.target, search.rounds.gradient_price
    size, parts = target.dimension, hierarchy(target)
    # A folded design takes in any axes for nothing, and no one Hessian describes a horseshoe.
    if (cost.absorbs_rotation(target) and not len(parts.bounded)) or search.base:
        return
    affordable = search.best.price / (limits.BEST_SLOWNESS * (3 * size**0.25 + 1)) - plain
    if affordable < lowest_price(size) or not search.repays(size * plain):
        return
    whitener, earlier = Whitener(search.rounds.probe, parts, plain, affordable), search.best
    rival = earlier.misfit / size
    for number, total in enumerate(limits.ROUNDS):
        later, misfit = whitener.layers(earlier.samples)
        if misfit > max(limits.HOPELESS, rival) or (earlier.is_settled and misfit > rival):
            return
        if not np.isfinite(later.encode(earlier.walk.points)).all():
            return
        yield Proposal(
            _unit_gauges(search, later) + later, total, limits.DEPTH - (not number), True
        )
        new = search.last
        is_stalled = not new.is_settled and new.misfit > limits.FLAT * earlier.misfit
        if number and (new.rhat < limits.MIXED or is_stalled):
            return
        earlier = new


def _unit_gauges(search: Search, later: Stack) -> Stack:
    """The layers whiten all but the gauges."""
    size = search.target.dimension
    if not len(gauges := hierarchy(search.target).possible_gauges):
        return Stack()
    moves = np.vstack([sign * _NUDGE * unit_rows(size, gauges) for sign in (1, -1)])
    up, down = np.split(behind(search.rounds.probe, later)(moves)[1][:, gauges], 2)
    scale = np.ones(size)
    scale[gauges] = np.fmax((down - up).diagonal() / (2 * _NUDGE), 1) ** -0.5
    return Stack((Scale(np.zeros(size), scale),))
