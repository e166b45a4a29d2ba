"""The general layer: a sparse triangular map, whose coefficients follow a few shared values."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.hidden import Hidden, Output
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, Layer
from aestan.layers.marginal import Marginal
from aestan.layers.sparse import PER_LINK

FIXED_PRICE = 6e-6  # seconds, for its many small operations
_WIDTH_STEP = 1.5  # values whose counts of links are within this factor are padded to one count
_AT_ONCE = 300_000  # values or links, over all the vectors of one pass


@dataclass(frozen=True)
class Triangular(Layer):
    """The first of x give the shared values t, and the rest are ξ. The other values are

        centre + exp(outer)·(offset + v),  where  v = exp(inner)·(ξ + mean) + B·v.

    Each Output is taken at the hidden units of t. B[children, parents] = links, and those that are
    `moving` gain `drift`. A parent comes before its child: first a dense `core`, then levels that
    end at `ends`. y is (t, the others)[places].
    """

    kind, output = "triangular", "followed"
    summary = "the effects follow the parameters that set their curvature"
    stored_as = (
        *("hidden", "outer", "inner", "mean", "drift", "centre", "offset"),
        *("core", "ends", "children", "parents", "links", "moving", "places"),
    )

    hidden: Hidden
    outer: Output
    inner: Output
    mean: Output
    drift: Output
    centre: Array
    offset: Array
    core: int
    ends: Array
    children: Array  # in order
    parents: Array
    links: Array
    moving: Array  # in order
    places: Array

    def decode(self, x: Array) -> Array:
        return self._in_parts(self._decode, x)

    def encode(self, y: Array) -> Array:
        return self._in_parts(self._encode, y)

    def pull(self, x: Array, gradients: Array) -> Array:
        return self._in_parts(self._pull, x, gradients)

    def log_jacobian(self, x: Array) -> Array:
        w = self.marginal.mixed(x[..., : self._shared])
        return self.hidden.units(w) @ self._total + np.log(self.marginal.bent(w)[1]).sum(axis=-1)

    def leaders(self, shared: Array) -> Array:
        return np.arange(self._shared)

    @property
    def marginal(self) -> Marginal:
        return self.hidden.marginal

    def weights(self) -> dict[str, Array]:
        is_moving = np.isin(np.arange(len(self.links)), self.moving)
        in_core = self.children < self.core
        is_dense = ~in_core & np.isin(self.parents, self._hubs)
        dense = np.zeros((len(self.centre) - self.core, len(self._hubs)))
        at = (
            self.children[is_dense] - self.core,
            np.searchsorted(self._hubs, self.parents[is_dense]),
        )
        dense[at] = self.links[is_dense]
        batches, slots = self._batches(np.flatnonzero(~in_core & (is_moving | ~is_dense)))
        is_real = slots >= 0
        factor, is_top = np.eye(self.core), in_core[self.moving]
        factor[self.children[in_core], self.parents[in_core]] = -self.links[in_core]
        top, rest = self.moving[is_top], self.moving[~is_top]
        # Each entry names its drift, or the zero after them all: a scatter is slow in Stan.
        top_drifts, drifts = (
            np.full(self.core**2 * bool(len(top)), len(top)),
            np.full(len(self.links), len(rest)),
        )
        top_drifts[self.parents[top] * self.core + self.children[top]] = np.arange(len(top))
        drifts[rest] = np.arange(len(rest))
        return (
            self.hidden.weights()
            | self.outer.weights("outer")
            | self.inner.weights("inner")
            | self.mean.weights("mean")
            | batches
            | {
                "total": self._total,
                "drift_code": self.drift.code,
                "factor": factor if len(top) else np.linalg.inv(factor),
                "top_moving": top_drifts + 1,
                "top_loads": self.drift.loads[is_top],
                "hubs": self._hubs + 1,
                "dense": dense,
                "parents": self.parents[slots] * is_real + 1,
                "links": (self.links * ~is_dense)[slots] * is_real,
                "moving": np.where(is_real, drifts[slots], len(rest)) + 1,
                "link_loads": self.drift.loads[~is_top],
                "centre": self.centre,
                "offset": self.offset,
                "places": self.places + 1,
            }
        )

    def price(self) -> float:
        size, outputs = len(self.centre), (self.outer, self.inner, self.mean, self.drift)
        is_listed = (self.children >= self.core) & ~np.isin(self.parents, self._hubs)
        has_solve = bool((self.children[self.moving] < self.core).any())
        products = sum(one.products for one in outputs) + (size - self.core) * len(self._hubs)
        core = self.core**2 * (PER_LINK if has_solve else PER_PRODUCT)
        links = PER_LINK * (is_listed.sum() + len(self.moving))
        values = FIXED_PRICE + PER_VALUE * (size + len(self._total))
        return float(values + PER_PRODUCT * products + links + core)

    def _decode(self, x: Array) -> Array:
        w, units, v, _ = self._forward(x)
        values = self.centre + np.exp(self.outer.at(units)) * (self.offset + v.T)
        return np.hstack([self.marginal.bent(w)[0], values])[:, self.places]

    def _encode(self, y: Array) -> Array:
        t, values = np.split(y[:, np.argsort(self.places)], [self._shared], axis=1)
        units = self.hidden.units(w := self.marginal.straightened(t))
        v = ((values - self.centre) * np.exp(-self.outer.at(units)) - self.offset).T.copy()
        moved = self._drifts(units) * v[self.parents[self.moving]]
        own = v - self._fixed @ v - self._ends_of(self.children) @ moved
        xi = own.T * np.exp(-self.inner.at(units)) - self.mean.at(units)
        return np.hstack([self.marginal.unmixed(w), xi])

    def _pull(self, x: Array, gradients: Array) -> Array:
        w, units, v, own = self._forward(x)
        by_t, by_value = np.split(gradients[:, np.argsort(self.places)], [self._shared], axis=1)
        by_value = by_value * np.exp(self.outer.at(units))
        by_v, drifts = by_value.T.copy(), self._drifts(units)
        for rows, fixed, at, _ in self._levels[::-1]:
            by_v += fixed.T @ by_v[rows]
            if at.stop > at.start:
                children = self.children[self.moving[at]]
                by_v += self._to_parents[:, at] @ (drifts[at] * by_v[children])
        by_xi = by_v.T * np.exp(self.inner.at(units))
        by_drift = by_v[self.children[self.moving]] * v[self.parents[self.moving]]
        by_units = (
            self._total
            + self.outer.pull(by_value * (self.offset + v.T))
            + self.inner.pull(by_v.T * own)
            + self.mean.pull(by_xi)
            + self.drift.pull(by_drift.T)
        )
        _, slope, curve = self.marginal.bent(w)
        by_w = by_t * slope + curve / slope + self.hidden.pull(w, by_units)
        return np.hstack([by_w @ self.marginal.root, by_xi])

    def _forward(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """w, the hidden units, v with one column per vector, and v less its parents' part."""
        z, xi = np.split(x, [self._shared], axis=1)
        units = self.hidden.units(w := self.marginal.mixed(z))
        own = np.exp(self.inner.at(units)) * (xi + self.mean.at(units))
        v, drifts = own.T.copy(), self._drifts(units)
        for rows, fixed, at, adding in self._levels:
            v[rows] += fixed @ v
            if at.stop > at.start:
                v[rows] += adding @ (drifts[at] * v[self.parents[self.moving[at]]])
        return w, units, v, own

    def _drifts(self, units: Array) -> Array:
        return self.drift.loads @ (self.drift.code @ units.T)

    def _in_parts(self, work: Any, *arrays: Array) -> Array:
        rows = [one.reshape(-1, len(self.places)) for one in arrays]
        count = max(16, _AT_ONCE // (len(self.places) + len(self.moving)))
        starts = range(0, len(rows[0]), count)
        parts = [work(*(one[at : at + count] for one in rows)) for at in starts]
        return np.concatenate(parts or rows[:1]).reshape(arrays[0].shape)

    def _batches(self, listed: Array) -> tuple[dict[str, Array], Array]:
        """Runs of values of one level and a like count of links. A slot of −1 is padding."""
        counts = np.bincount(self.children[listed], minlength=len(self.centre))
        firsts = np.cumsum(counts) - counts
        table, slots = [], [np.zeros(0, int)]
        for start, end in pairwise([self.core, *self.ends]):
            while start < end and (width := counts[start:end].max()):
                # A level is sorted by its counts, as far as pruning left them so.
                stop = start + 1 + np.flatnonzero(counts[start:end] * _WIDTH_STEP >= width)[-1]
                own, columns = slice(start, stop), np.arange(width)
                at = np.minimum(firsts[own, None] + columns, len(listed) - 1)
                table.append((start + 1, stop - start, width, sum(map(len, slots)) + 1))
                slots.append(np.where(columns < counts[own, None], listed[at], -1).ravel())
                start = stop
        names, columns = ("firsts", "counts", "widths", "offsets"), np.array(table, int)
        return dict(zip(names, columns.reshape(-1, 4).T, strict=True)), np.concatenate(slots)

    def _ends_of(self, ends: Array) -> Any:
        """The matrix that adds up a number for each moving link at that end of it."""
        from scipy.sparse import csc_array

        count = len(self.moving)
        parts = np.ones(count), ends[self.moving], np.arange(count + 1)
        return csc_array(parts, (len(self.centre), count))

    @property
    def _shared(self) -> int:
        return len(self.marginal.shift)

    @cached_property
    def _total(self) -> Array:
        ones = np.ones(len(self.centre))
        return self.outer.pull(ones) + self.inner.pull(ones)

    @cached_property
    def _hubs(self) -> Array:
        """The values of the core with so many children that a dense product is cheaper."""
        counts = np.bincount(self.parents[self.children >= self.core], minlength=self.core)
        dense = PER_PRODUCT * (len(self.centre) - self.core)
        return np.flatnonzero(PER_LINK * counts[: self.core] > dense)

    @cached_property
    def _fixed(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.links, (self.children, self.parents)), (len(self.centre),) * 2)

    @cached_property
    def _to_parents(self) -> Any:
        return self._ends_of(self.parents)

    @cached_property
    def _levels(self) -> list[tuple[slice, Any, slice, Any]]:
        """Each one's rows, their fixed links, their moving links, and what adds those up."""
        ends, adding = [*range(1, self.core + 1), *self.ends], self._ends_of(self.children).tocsr()
        moving = np.searchsorted(self.children[self.moving], ends)
        spans = [[slice(*pair) for pair in pairwise(own)] for own in (ends, moving)]
        return [
            (rows, self._fixed[rows], at, adding[rows, at] if at.stop > at.start else None)
            for rows, at in zip(*spans, strict=True)
        ]
