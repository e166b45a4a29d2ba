"""Split HMC (Shahbaba, Lan, Johnson and Neal, 2014), with its Metropolis-Hastings step.

A trajectory follows a normal distribution exactly, and is kicked by what the true gradient adds to
that one's. So its error in energy is the misfit alone, and its steps can be long.

Where that error is large, as in a neck, the same trajectory is run again in shorter steps. Such a
proposal counts only if the way back would have needed them too, which keeps the chain reversible.
"""

import math
from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import DIVERGENT_ENERGY, STATS, Split

# Given a point and room for its gradient, it returns what fills that in and gives the log density.
Binder = Callable[[Array, Array], Callable[[], float]]

LENGTHS = 0.75, 1.25  # times the mean: at one fixed length, some direction could resonate
REFINEMENTS = 1, 3, 9  # times the steps
_LARGE_ERROR = 1.5


class Trajectories:
    """Of one chain. They add up their gradients in `steps`."""

    def __init__(self, bind: Binder, split: Split) -> None:
        self._variance, self.steps = split.scale**2, 0
        # The position, the velocity, the gradient times the variance, and the normal's centre.
        self._state = np.tile(split.centre, (4, 1))
        self._evaluate = bind(self._state[0], self._state[2])

    def at(self, point: Array) -> tuple[Array, float]:
        """The state there, as yet with no velocity, and the log density."""
        self._state[0] = point
        density = self._evaluate()
        self._state[2] *= self._variance
        return self._state[:3].copy(), density

    def energy(self, state: Array, density: float) -> float:
        """Infinite where Stan rejects the point."""
        found = float((state[1] ** 2 / self._variance).sum()) / 2 - density
        return math.inf if math.isnan(found) else found

    def run(self, start: Array, length: float, steps: int) -> tuple[Array, float]:
        state, evaluate, variance = self._state, self._evaluate, self._variance
        moving, force, moved = state[:2], state[2], np.empty_like(state[:2])
        state[:3], step = start, length / steps
        first, later = _kick_and_turn(step / 2, step), _kick_and_turn(step, step)
        for number in range(steps):
            moving[:] = np.dot(later if number else first, state, moved)
            density, self.steps = evaluate(), self.steps + 1
            if not math.isfinite(density):
                return start, math.nan
            force *= variance
        state[1] += step / 2 * (force + state[0] - state[3])
        return state[:3].copy(), density


@np.errstate(all="ignore")
def transitions(
    bind: Binder, start: Array, split: Split, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The draws and their rows of `STATS`, in which the step is one and the tree's depth zero."""
    paths = Trajectories(bind, split)
    points, stats = np.empty((draws, len(start))), np.empty((draws, len(STATS)))
    state, density = paths.at(start)
    for draw in range(draws):
        state[1], paths.steps = split.scale * rng.standard_normal(len(start)), 0
        length, energy = split.length * rng.uniform(*LENGTHS), paths.energy(state, density)
        steps = max(1, round(length / split.step))
        end, height, error, is_reversible = _proposal(paths, state, energy, length, steps)
        chance = math.exp(-max(error, 0)) if is_reversible else 0.0
        if rng.random() < chance:
            state, density, energy = end, height, energy + error
        points[draw] = state[0]
        stats[draw] = density, chance, 1, 0, paths.steps, error > DIVERGENT_ENERGY, energy
    return points, stats


def _proposal(
    paths: Trajectories, start: Array, energy: float, length: float, steps: int
) -> tuple[Array, float, float, bool]:
    """The end, its log density, the error in energy, and whether the way back is the same."""
    coarser: list[int] = []
    for factor in REFINEMENTS:
        end, density = paths.run(start, length, factor * steps)
        error = paths.energy(end, density) - energy
        if abs(error) < _LARGE_ERROR or factor == REFINEMENTS[-1]:
            break
        coarser.append(factor * steps)
    is_reversible = error < DIVERGENT_ENERGY and all(
        abs(paths.energy(*paths.run(end, -length, count)) - energy - error) >= _LARGE_ERROR
        for count in coarser
    )
    return end, density, error, is_reversible


def _kick_and_turn(kick: float, angle: float) -> Array:
    """From the whole state to the next position and velocity."""
    cos, sin = math.cos(angle), math.sin(angle)
    stay, back = cos + sin * kick, cos * kick - sin
    return np.array([[stay, sin, sin * kick, 1 - stay], [back, cos, cos * kick, -back]])
