"""The mass of a place, against that of the draws. Its height does not tell: a wide mode is low and
heavy, and a neck is high and light.

The bounds pair the draws with the place by a shift and a stretch. Whatever the two have in common
then cancels, so hundreds of other values add no noise. A poor pairing only loosens a bound.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean
from aestan.diagnostics.densities import Density, Evaluate
from aestan.diagnostics.modes import spots

NEGLIGIBLE = 0.01  # share of the mass
MISSED = 6.0  # effective draws; that so many would all stay away has a chance of 1 in 400

_SCREENED, _CONFIRMING = 10, 200  # draws
_TOO_SELDOM = 2.0  # the mass over the draws' share
_NO_MASS = -20.0  # in logarithms
_SIGNIFICANT = 4.0  # standard errors


@dataclass(frozen=True)
class Move:
    """It takes the `moved` values from one centre and spread to another, and leaves the rest."""

    moved: Array
    centre: Array
    spread: Array
    new_centre: Array
    new_spread: Array

    def forward(self, points: Array) -> Array:
        found = points.copy()
        found[..., self.moved] = self.new_centre + self.new_spread * self._scores(points)
        return found

    @property
    def reversed(self) -> "Move":
        return Move(self.moved, self.new_centre, self.new_spread, self.centre, self.spread)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.new_spread / self.spread).sum())

    def has_arrived(self, points: Array) -> Array:
        """Whether each point is likelier under the moved normal than under the unmoved one."""
        here, there = ((one._scores(points) ** 2).sum(axis=-1) / 2 for one in (self, self.reversed))
        return np.asarray(there + self.log_volume < here)

    def _scores(self, points: Array) -> Array:
        return np.asarray((points[..., self.moved] - self.centre) / self.spread)


def centre_and_spread(draws: Array) -> tuple[Array, Array]:
    """Of (chains, draws, values), by quantiles, which a heavy tail or a brief visit spares."""
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=(0, 1))
    return centre, (high - low) / 2 + 1e-300


def move_to(draws: Array, visit: Array, errors: float = _SIGNIFICANT) -> Move:
    """From (chains, draws, values) to one chain's `visit`, as (draws, values).

    Only the values that differ by so many standard errors are moved.
    """
    centre, spread = centre_and_spread(draws)
    offsets = visit - visit[0]  # sums of the values themselves could round a narrow place away
    new_centre = visit[0] + offsets.mean(axis=0)
    new_spread = np.maximum(offsets.std(axis=0), np.spacing(np.abs(new_centre)))
    gaps = np.maximum(np.abs(new_centre - centre) / spread, np.abs(np.log(new_spread / spread)))
    moved = np.flatnonzero(gaps >= errors / np.sqrt(len(visit) / 2))
    return Move(moved, centre[moved], spread[moved], new_centre[moved], new_spread[moved])


def is_missed(draws: Array, move: Move, density: Density) -> bool:
    """Whether the region that the move leads to has far more mass than the draws give it.

    The mass is the mean importance weight of the moved draws. The largest weights are cut down,
    and two standard errors are taken off, so that the estimate errs on the low side.
    """
    if not len(move.moved):
        return False
    if _weights(spots(draws, _SCREENED), move, density).max() < NEGLIGIBLE / 10:
        return False
    weights = _weights(spots(draws, _CONFIRMING), move, density)
    weights = np.minimum(weights, np.quantile(weights, 0.98))
    mass = weights.mean() - 2 * weights.std() / np.sqrt(len(weights))
    ess = np.nan_to_num(ess_mean(draws[..., move.moved]), nan=1).min()
    share = move.has_arrived(draws).mean()
    return bool(mass > _TOO_SELDOM * share + max(MISSED / ess, NEGLIGIBLE))


def is_negligible(draws: Array, visit: Array, density: Density) -> bool:
    """Whether the place that one chain explored in `visit`, as (draws, values), has no mass.

    By Jensen's inequality, its log mass is at most the mean log weight of the visit's draws against
    their images among the others. That holds for any move, so two are tried.
    """
    ess = np.fmax(ess_mean(visit[None]), 2)
    for move in move_to(draws, visit), move_to(draws, visit, errors=0):
        gains = density(visit) - density(move.reversed.forward(visit)) + move.log_volume
        # A move that was fitted to these very draws makes them look a little too narrow.
        overfit = (1 / ess[move.moved]).sum()
        if gains.mean() + overfit + 2 * gains.std() / np.sqrt(np.median(ess)) < np.log(NEGLIGIBLE):
            return True
    return False


def looks_empty(draws: Array, visit: Array, evaluate: Evaluate) -> bool:
    """The same for a chain that has not explored its place, as in a neck. This is rougher, so it
    asks for far less mass. Given the others, each value's SD is one over that of its gradient."""
    own, usual = (
        density.mean() - np.log((gradients**2).mean(axis=0)).sum() / 2
        for density, gradients in map(evaluate, (visit, spots(draws, _CONFIRMING)))
    )
    return not own >= usual + _NO_MASS  # NaN comes of a chain that cannot move


def _weights(points: Array, move: Move, density: Density) -> Array:
    moved = move.forward(points)
    gains = np.nan_to_num(density(moved) - density(points) + move.log_volume, nan=-np.inf)
    return np.asarray(np.exp(np.minimum(gains, 10)) * move.has_arrived(moved))
