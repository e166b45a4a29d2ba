"""Proposals of a basis from curvature. Each probes anew, as the chains find the centre."""

import numpy as np

from aestan.layers import Scale
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.basis.whitener import Whitener, lowest_price
from aestan.learning.hierarchy import hierarchy
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import behind, hessian_times, unit_rows
from aestan.sampling import cost
from aestan.sampling.target import Target


def basis(pilot: Pilot) -> Proposals:
    target, plain = pilot.target, cost.gradient_seconds(pilot.target)
    size, parts = target.dimension, hierarchy(target)
    # A folded design takes in any axes for nothing, and no one Hessian describes a horseshoe.
    if (cost.absorbs_rotation(target) and not len(parts.bounded)) or pilot.exact:
        return
    affordable = pilot.price / (limits.BEST_SLOWNESS * (3 * size**0.25 + 1)) - plain
    if affordable < lowest_price(size):
        return
    whitener = Whitener(target.probe, parts, plain, affordable)
    rival = pilot.samples.behind(pilot.linear + pilot.later).latest(0.5).misfits().mean()
    while True:
        later, misfit = whitener.layers(pilot.samples)
        if misfit > (rival if pilot.has_mixed else max(limits.HOPELESS, rival)):
            return
        if not np.isfinite(later.encode(pilot.ends)).all():
            return
        pilot = yield Proposal(_unit_gauges(target, later) + later, is_white=True)


def _unit_gauges(target: Target, later: Stack) -> Stack:
    """Scale the gauges by their curvature, since the layers whiten only the other values."""
    size = target.dimension
    if not len(gauges := hierarchy(target).possible_gauges):
        return Stack()
    origin, scale = np.zeros((1, size)), np.ones(size)
    [slopes], _ = hessian_times(behind(target.probe, later), origin, unit_rows(size, gauges))
    scale[gauges] = np.fmax(-slopes[:, gauges].diagonal(), 1) ** -0.5
    return Stack((Scale(np.zeros(size), scale),))
