"""Finding Gaussian effects by group, and measuring what the data say of each group's.

Each way to read the parameters as effects and their covariance is put to a test: at fixed effects,
the data's pull on them must not change with the covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate
from aestan.layers.effects import Covariance, Effects, columns, flipped, inverted, rows, times
from aestan.learning import limits
from aestan.learning.hierarchy import Variable
from aestan.learning.probing import DIFFERENCE, unit_rows

_EXACT, _TRIED_AT = 1e-4, 0.5


@dataclass(frozen=True)
class Block:
    """One reading of some parameters. If it is centred they are the effects, and otherwise z."""

    covariance: Covariance
    own: Array
    is_centred: bool

    @property
    def shared(self) -> Array:
        return np.append(self.covariance.scales, self.covariance.angles[self.covariance.rates != 0])

    def holds(self, evaluate: Evaluate, point: Array) -> bool:
        """Whether the reading is true, and the data leave the groups independent."""
        rng, points = generator(0, "effects"), np.tile(point, (4, 1))
        # The effects keep their size, and the correlations leave zero.
        points[:, self.shared[len(self.own) :]] = _TRIED_AT
        values = self._effects(points)
        moves = times(self.covariance.root(points[:1]), rng.normal(size=values[:, :, :1].shape))
        values[:, :, 1::2] += _TRIED_AT * moves
        points[2:, self.shared] += _TRIED_AT * rng.uniform(0.5, 1, len(self.shared))
        points = self._with(points, values)
        twice = np.array([1.0, -1, -1, 1])[:, None]
        gap, prior = (
            np.linalg.norm((twice * part).sum(axis=2))
            for part in (self._pulls(evaluate, points), self._prior(points))
        )
        if not gap < _EXACT * prior:
            return False
        signs = rng.choice((-1.0, 1.0), self.own.shape[1])
        alike, mixed = (self._precisions(evaluate, points[:1], one) for one in (signs**2, signs))
        return bool(np.linalg.norm(alike - mixed) < limits.TOUCHING * np.linalg.norm(alike))

    def measured(
        self, evaluate: Evaluate, points: Array, hubs: Array
    ) -> Callable[[Array], Effects] | None:
        """The layer for any mask of the hubs, with the data's Gaussian averaged over the points."""
        count, size = len(points), points.shape[1]
        pulls, values = self._pulls(evaluate, points), self._effects(points)
        precisions = self._precisions(evaluate, points, np.ones(self.own.shape[1]))
        steps = DIFFERENCE * (points[:, hubs].std(axis=0) + DIFFERENCE)
        moved = (
            np.concatenate(points + (steps[:, None] * unit_rows(size, hubs))[:, None])
            if len(hubs)
            else points[:0]
        )
        slopes = _flat(self._pulls(evaluate, moved)).reshape(
            len(hubs), count, self.own.size
        ) - _flat(pulls)
        slopes /= steps[:, None, None]
        means = np.zeros((0, 1 + len(hubs)))
        if self.is_centred:
            means = self._means(evaluate, points, hubs)
            given = np.column_stack([np.ones(count), points[:, hubs]])
            centres = (given @ means.T).reshape(count, *self.own.shape).swapaxes(0, 1)[:, None]
            inverse = inverted(self.covariance.root(points))
            curvature = times(flipped(inverse), inverse)
            pulls, values = pulls - times(curvature, centres), values - centres
            for at, loads in enumerate(means.T[1:]):
                loads = loads.reshape(len(self.own), 1, 1, -1)
                slopes[at] -= _flat(times(curvature + precisions, loads))
        if not all(np.isfinite(one).all() for one in (pulls, precisions, slopes, means)):
            return None
        sizes, axes = np.linalg.eigh(np.moveaxis(precisions.mean(axis=2), 2, 0))
        precision = np.moveaxis(axes * sizes.clip(0)[:, None] @ axes.mT, 0, 2)
        middle = values.mean(axis=2, keepdims=True)
        at_zero = pulls + times(precisions, values - middle) + times(precision[:, :, None], middle)

        def layer(kept: Array) -> Effects:
            kept, shared = kept | means[:, 1:].any(axis=0), self.covariance
            moved = np.einsum("kpv,pk->v", slopes[kept], points[:, hubs[kept]]) / count
            loads = np.column_stack(
                [_flat(at_zero).mean(axis=0) - moved, slopes[kept].mean(axis=1).T]
            )
            own = hubs[kept], precision, loads, means[:, np.append(True, kept)]
            return Effects(shared.scales, shared.angles, shared.rates, self.own, *own)

        return layer

    def _means(self, evaluate: Evaluate, points: Array, hubs: Array) -> Array:
        """The prior's, as a linear function of the hubs. NaN if it is none."""
        moves = np.vstack([0 * points[0], unit_rows(points.shape[1], hubs)])
        tried = np.vstack([points[0] + moves, points[1:]])
        wider, root = tried.copy(), self.covariance.root(tried)
        wider[:, self.covariance.scales] += np.log(2)
        change = self._pulls(evaluate, tried) - self._pulls(evaluate, wider)
        found = _flat(times(root, times(flipped(root), change))) / (1 - 1 / 4)
        loads = (found[1 : len(moves)] - found[0]).round(8)
        at_zero = found - tried[:, hubs] @ loads
        is_linear = np.ptp(at_zero, axis=0).max() < _EXACT * root.max()
        return np.column_stack([at_zero[0] if is_linear else np.nan * at_zero[0], loads.T])

    def _precisions(self, evaluate: Evaluate, points: Array, signs: Array) -> Array:
        """The data's, for each group. All groups move at once, with these signs."""
        size, values, pulls = len(self.own), self._effects(points), self._pulls(evaluate, points)
        found = np.empty((size, size, *values.shape[2:]))
        for at, scale in enumerate(self.covariance.scales):
            moved, steps = values.copy(), DIFFERENCE * np.exp(points[:, scale, None]) * signs
            moved[at] += steps
            found[:, at] = (pulls - self._pulls(evaluate, self._with(points, moved)))[:, 0] / steps
        return (found + flipped(found)) / 2

    def _pulls(self, evaluate: Evaluate, points: Array) -> Array:
        """The gradient by the effects, less that of a prior with mean zero."""
        slopes = columns(evaluate(points)[1], self.own)
        if not self.is_centred:
            slopes = times(flipped(inverted(self.covariance.root(points))), slopes)
        return slopes - self._prior(points)

    def _prior(self, points: Array) -> Array:
        inverse = inverted(self.covariance.root(points))
        return -times(flipped(inverse), times(inverse, self._effects(points)))

    def _effects(self, points: Array) -> Array:
        values = columns(points, self.own)
        return values if self.is_centred else times(self.covariance.root(points), values)

    def _with(self, points: Array, values: Array) -> Array:
        points = points.copy()
        if not self.is_centred:
            values = times(inverted(self.covariance.root(points)), values)
        points[:, self.own] = rows(values)
        return points


@np.errstate(all="ignore")
def find_blocks(evaluate: Evaluate, point: Array, own: list[Variable]) -> list[Block]:
    found: list[Block] = []
    for variable in sorted(own, key=lambda one: -one.size):
        readings = _readings(variable, own) if not variable.is_constrained else ()
        if block := next((one for one in readings if one.holds(evaluate, point)), None):
            found.append(block)
    return found


def _readings(effects: Variable, own: list[Variable]) -> Iterator[Block]:
    every = effects.indices
    for scales in (one for one in own if not one.is_interval and one is not effects):
        size = scales.size
        if (
            size > limits.MOST_EFFECTS
            or effects.size % size
            or effects.size < limits.FEWEST_GROUPS * size
        ):
            continue
        layouts = [every.reshape(size, -1), every.reshape(-1, size).T][:size]
        for covariance, layout, is_centred in product(
            _covariances(scales, own), layouts, (False, True)
        ):
            yield Block(covariance, layout, is_centred)


def _covariances(scales: Variable, own: list[Variable]) -> Iterator[Covariance]:
    """Stan lists a Cholesky factor's partial correlations by rows, and a matrix's by columns."""
    size = scales.size
    plain = Covariance(scales.indices, np.zeros((size, size), int), np.zeros((size, size)))
    orders = [np.tril_indices(size, -1), np.triu_indices(size, 1)[::-1]][: 1 + (size > 3)]
    for other, order in product(own, orders):
        if other is not scales and other.size == len(order[0]):
            angles, rates = plain.angles.copy(), plain.rates.copy()
            angles[order], rates[order] = other.indices, 0.5 if other.is_interval else 1.0
            yield replace(plain, angles=angles, rates=rates)
    yield plain


def _flat(values: Array) -> Array:
    return rows(values).reshape(values.shape[2], values.shape[0] * values.shape[3])
