"""Funnels: a value, mostly a scale, that sets how narrow others are.

The others' curvature is measured at draws from both ends of its range, and again with that value
alone moved to its middle. The draws show that the posterior narrows, and the move shows the cause.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.diagnostics.geometry import Geometry
from aestan.diagnostics.places import Places, roughly

_ENDS = np.array([0.005, 0.01, 0.015, 0.02])  # quantiles, from either side
_NUDGE = 1e-3  # of an SD given the others
_MOST_GROUPS = 24
_ALIKE = 0.7  # of the strongest widening
_MARKED = np.log(10)  # a widening that counts, however much stronger another is
_LESSER = 0.25  # of the largest group's size


@dataclass(frozen=True)
class Funnel:
    scale: Array  # its columns: one, or a scale for each value that it narrows
    narrowed: Array
    widening: float  # log of their width at the scale's high end, over that at its low end
    span: float  # between those ends

    @property
    def columns(self) -> frozenset[int]:
        return frozenset([*self.scale.tolist(), *self.narrowed.tolist()])

    @property
    def ratio(self) -> float:
        return float(np.exp(min(abs(self.widening), 700)))

    @property
    def slope(self) -> float:
        """On the log of an SD: 1 if centred with no data, and −1 if non-centred with much."""
        return self.widening / self.span

    def described(self, places: Places) -> str:
        narrow, wide = ("low", "high") if self.widening > 0 else ("high", "low")
        scale = places.listed(self.scale)
        return (
            f"{scale} makes a funnel for {places.listed(self.narrowed)}: the posterior is "
            f"{roughly(self.ratio)} times narrower where {scale} is {narrow} than where it is "
            f"{wide}."
        )


def funnel(geometry: Geometry, scale: Array) -> Funnel | None:
    """The strongest that these columns make, with the main groups that it narrows."""
    ordered = np.sort(geometry.points[:, scale], axis=0)
    ranks = (np.concatenate([_ENDS, 1 - _ENDS]) * len(ordered)).astype(int)
    low, high = np.median(ordered[ranks].mean(axis=1).reshape(2, -1), axis=1)
    if not high > low:
        return None
    ends = geometry.points[np.argsort(geometry.points[:, scale].mean(axis=1))[ranks]]
    middles = ends.copy()
    ends[:, scale], middles[:, scale] = ordered[ranks], ordered[len(ordered) // 2]
    points = np.concatenate([ends, middles])
    gradients = geometry.evaluate(points)[1]
    found = [
        (group, _widening(geometry, points, gradients, group))
        for group in sorted(geometry.places.groups.values(), key=len, reverse=True)[:_MOST_GROUPS]
        if not np.isin(scale, group).any() and (geometry.stiffness[group] > 0).all()
    ]
    if not (strongest := max((widening for _, widening in found), key=abs, default=0.0)):
        return None
    least = min(_ALIKE, _MARKED / abs(strongest))
    found = [(group, widening) for group, widening in found if widening / strongest > least]
    groups, widenings = zip(
        *(one for one in found if len(one[0]) >= _LESSER * len(found[0][0])), strict=True
    )
    return Funnel(scale, np.concatenate(groups), max(widenings, key=abs), float(high - low))


def _widening(geometry: Geometry, points: Array, gradients: Array, group: Array) -> float:
    """As far as the draws and the move agree. The points are the ends, and then those moved."""
    signs = generator(0, "funnels").choice([-1.0, 1.0], len(group))
    step, nudged = _NUDGE * signs / geometry.stiffness[group], points.copy()
    nudged[:, group] += step
    curvature = (gradients - geometry.evaluate(nudged)[1])[:, group] @ step
    at_ends, at_middles = np.log(np.abs(curvature)).reshape(2, 2, -1)
    seen, caused = (
        np.median(np.nan_to_num(below - above, posinf=0, neginf=0)) / 2
        for below, above in (at_ends, at_ends - at_middles)
    )
    return float(np.median([seen, caused, 0]))
