"""L-BFGS from many points at once, each with its own guess at the inverse Hessian."""

from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluation

Guess = Callable[[Array], Array]  # from slopes to Newton's steps

_SHORTER = 4.0  # the next step, after one that went down
_ROUNDING = 1e-7  # of the decrement, which is all that one step leaves of a quadratic's


class Climb:
    """Only the `moved` values change. `evaluate` is told which rows it gets."""

    def __init__(
        self,
        evaluate: Callable[[Array, Array], Evaluation],
        moved: Array,
        points: Array,
        at: Evaluation,
    ) -> None:
        self._evaluate, self._moved, self._first = evaluate, moved, at[0]
        self.points, self.levels, self.slopes = points.copy(), at[0].copy(), at[1].copy()
        self.is_quadratic = np.zeros(len(points), bool)
        self._lengths = np.ones(len(points))
        self._history: list[tuple[Array, Array]] = []  # moves and falls of slope, of product one

    @property
    def gains(self) -> Array:
        return self.levels - self._first

    def run(self, guess: Guess, most: int, enough: float) -> None:
        """For at `most` so many steps. A point rests once Newton's decrement is below `enough`."""
        decrement = np.zeros(len(self.points))
        for number in range(most):
            steps = self._newton_steps(slopes := self.slopes[:, self._moved], guess)
            decrement, last = np.vecdot(steps, slopes), decrement
            if number == 1:
                self.is_quadratic = decrement < _ROUNDING * last
            if not len(left := np.flatnonzero(decrement > enough)):
                return
            self._try(moves := self._lengths[:, None] * steps, left)
            falls = slopes - self.slopes[:, self._moved]
            products = np.vecdot(moves, falls)[:, None]
            sizes = np.sqrt(np.where(products > 0, products, np.inf))
            self._history.append((np.nan_to_num(moves / sizes), np.nan_to_num(falls / sizes)))

    def _try(self, moves: Array, rows: Array) -> None:
        tried = self.points[rows]
        tried[:, self._moved] += moves[rows]
        levels, slopes = self._evaluate(tried, rows)
        is_higher = (levels > self.levels[rows]) & np.isfinite(slopes).all(axis=1)
        self._lengths[rows] = np.where(is_higher, 1, self._lengths[rows] / _SHORTER)
        for own, new in ((self.points, tried), (self.levels, levels), (self.slopes, slopes)):
            own[rows[is_higher]] = new[is_higher]

    def _newton_steps(self, slopes: Array, guess: Guess) -> Array:
        rest, shares = slopes.copy(), []
        for move, fall in self._history[::-1]:
            shares.append(np.vecdot(move, rest)[:, None])
            rest -= shares[-1] * fall
        steps = guess(rest)
        for (move, fall), share in zip(self._history, shares[::-1], strict=True):
            steps += (share - np.vecdot(fall, steps)[:, None]) * move
        return steps
