"""A search for regions with mass that the chains seldom or never enter.

A short run, or a kernel whose trajectories keep to one normal, can miss a region beside the draws
with no sign of trouble. So points that are spread more widely than the draws climb toward the
nearest peak. In coordinates that make the draws a standard normal, that takes two steps each.
"""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.diagnostics.masses import Move, centre_and_spread, is_missed
from aestan.diagnostics.modes import spots

_STARTS, _WIDER = 128, 3.0  # times the draws' spread
_OUTSIDE = 2.0  # SDs beyond all draws, at the most: far out a model can be very slow, as an ODE is
_STEPS, _LAST_STEPS = 7, 8  # with half of the points each time, and then with the few that are left
_FIRST_LENGTH, _LONGEST = 0.25, 8.0  # a whole first step would jump over a narrow region
_APART = 3.0  # SDs of the draws, along the line to a point
_LEAST_GAP = 0.25  # in SDs, or in their logarithm
_TRIED, _TYPICAL, _NUDGES, _PLACES_BACK = 2, 100, 6, 4


def missed_region(draws: Array, evaluate: Evaluate) -> Array | None:
    """The peak of any region found to have far more mass than (chains, draws, values) give it."""
    centre, spread = centre_and_spread(draws)

    def standardised(points: Array) -> tuple[Array, Array]:
        heights, slopes = evaluate(centre + spread * points)
        is_valid = np.isfinite(heights) & np.isfinite(slopes).all(axis=1)
        return np.where(is_valid, heights, -np.inf), np.nan_to_num(slopes * spread)

    scores = (draws - centre) / spread
    home, peaks = _peaks(scores, standardised)
    for peak in [*peaks, *(_one_part(home, peak, standardised) for peak in peaks[:1])]:
        move = _move(home, peak, spots(scores, _NUDGES), standardised)
        if is_missed(scores, move, lambda points: standardised(points)[0]):
            return np.asarray(centre + spread * peak)
    return None


class _Climbers:
    """Points that go uphill together, with Barzilai and Borwein's step lengths."""

    def __init__(self, points: Array, evaluate: Evaluate) -> None:
        self.points, self._evaluate = points, evaluate
        self._lengths = np.full(len(points), _FIRST_LENGTH)
        self.heights, self._slopes = evaluate(points)

    def step(self) -> None:
        # A value on a steep wall moves no farther than back to the centre.
        reach = np.maximum(np.abs(self.points), 1)
        moves = np.clip(self._lengths[:, None] * self._slopes, -reach, reach)
        heights, slopes = self._evaluate(self.points + moves)
        curvature = np.vecdot(moves, self._slopes - slopes) / (np.vecdot(moves, moves) + 1e-300)
        rose = heights > self.heights
        self._lengths = np.where(rose, 1 / np.maximum(curvature, 1 / _LONGEST), self._lengths / 3)
        self.points = self.points + moves * rose[:, None]
        self.heights[rose], self._slopes[rose] = heights[rose], slopes[rose]

    def keep(self, chosen: Array) -> None:
        self.points, self.heights = self.points[chosen], self.heights[chosen]
        self._slopes, self._lengths = self._slopes[chosen], self._lengths[chosen]


def _peaks(scores: Array, evaluate: Evaluate) -> tuple[Array, Array]:
    """The draws' own peak, and the most promising of those that lie apart from it."""
    home, typical = _Climbers(0 * scores[0, :1], evaluate), spots(scores, _TYPICAL)
    for _ in range(_LAST_STEPS):
        home.step()
    limits = scores.min(axis=(0, 1)) - _OUTSIDE, scores.max(axis=(0, 1)) + _OUTSIDE
    others = _Climbers(np.clip(_WIDER * spots(scores, _STARTS), *limits), evaluate)
    for number in range(_STEPS + _LAST_STEPS):
        if not len(others.points):
            break
        others.step()
        offsets = others.points - home.points
        distances = np.vecdot(offsets, offsets) / ((offsets @ typical.T).std(axis=1) + 1e-300)
        # How far each is above the highest that a normal could be at its distance.
        surprises = others.heights - home.heights + distances**2 / 2
        is_hopeful = (distances > _APART) & (surprises > (0 if number >= _STEPS else -np.inf))
        best = np.argsort(np.where(is_hopeful, -surprises, np.inf), kind="stable")
        others.keep(best[: min(is_hopeful.sum(), max(_STARTS >> number, _TRIED))])
    return home.points[0], others.points


def _one_part(home: Array, peak: Array, evaluate: Evaluate) -> Array:
    """Return the peak in its farthest value and in those that interact with it, and else home.

    On its way a climb may also slide down an unrelated funnel, which would hide the region's mass.
    """
    farthest = np.argmax(np.abs(peak - home))
    way_back = np.tile(peak, (_PLACES_BACK, 1))
    way_back[:, farthest] = np.linspace(peak[farthest], -peak[farthest], _PLACES_BACK)
    return np.where(np.ptp(evaluate(way_back)[1], axis=0) > _LEAST_GAP, peak, home)


def _move(home: Array, peak: Array, typical: Array, evaluate: Evaluate) -> Move:
    """From one peak to the other, with each value's width from the curvature at both."""
    nudges = np.vstack([0 * home, typical / _WIDER])
    own, other = (evaluate(at + nudges)[1] for at in (home, peak))
    own, other = (np.linalg.norm(one[1:] - one[0], axis=0) + 1e-9 for one in (own, other))
    stretch = np.sqrt(own / other)
    moved = np.flatnonzero(np.maximum(np.abs(peak - home), np.abs(np.log(stretch))) > _LEAST_GAP)
    return Move(moved, home[moved], np.ones(len(moved)), peak[moved], stretch[moved])
