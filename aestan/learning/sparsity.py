"""Which local values touch which, so that a few gradients give the whole Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aestan.common.arrays import Array, generator
from aestan.learning.pooling import CHUNK_ENTRIES, best_pooling
from aestan.learning.probing import Measured, Probe, unit_rows

_FEW = 64  # entries of a column, which are kept however faint
# Squared couplings: of one entry, and of all that a column loses.
_ROUNDING, _FAINT, _MOST_LOST = 1e-14, 1e-4, 0.02
_FULLEST, _MOST_PER_COLUMN = 0.15, 400
_FIRST_COLUMNS = 16


@dataclass(frozen=True)
class Sparsity:
    """A precision is its entries at (rows, columns), each pair once, then one number per tie.

    A tie is a term in a variable's sum, as a soft constraint gives. Indices count local values.
    Columns of one colour are probed together, since no entry is read where two of them meet.
    """

    rows: Array
    columns: Array
    colours: Array
    ties: Array  # (values, ties), one within the variable

    def measured(self, probe: Probe, places: Array) -> Measured:
        local, size, count = probe.local, len(probe.centre), self.colours.max() + 1
        signs = generator(0, "colours").choice((-1.0, 1.0), len(local))
        directions, pivots = np.zeros((count, size)), local[self.ties.argmax(axis=0)]
        directions[self.colours, local] = signs
        moves = (directions * probe.spread)[:, local]
        directions = np.vstack([directions, unit_rows(size, np.append(pivots, probe.shared))])
        found = []
        for place in places:
            [slopes], [values] = probe.slopes(place[None], directions)
            own, by_tie, by_shared = np.split(slopes, [count, count + len(pivots)], axis=1)
            tied = [np.median(s[t > 0]) for s, t in zip(by_tie.T, self.ties.T, strict=True)]
            tied = tied / probe.spread[pivots]
            own = own - (self.ties * tied) @ (moves @ self.ties).T
            entries = own[self.rows, self.colours[self.columns]] / moves.sum(axis=0)[self.columns]
            found.append((-np.append(entries, tied), by_shared, values))
        precisions, by_shared, values = map(np.array, zip(*found, strict=True))
        return precisions, by_shared, values

    def units(self, precision: Array) -> Array:
        sizes = np.sqrt(np.abs(self.matrix(precision).diagonal()))
        return np.append(sizes[self.rows] * sizes[self.columns], sizes**2 @ self.ties)

    def times(self, precision: Array, vectors: Array) -> Array:
        tied = (self.tied(precision) * (vectors @ self.ties)) @ self.ties.T
        return vectors @ self.matrix(precision) + tied

    def of_diagonal(self, diagonal: Array) -> Array:
        return np.append(diagonal[self.rows] * (self.rows == self.columns), 0 * self.ties[0])

    def matrix(self, precision: Array) -> Any:
        """Without the ties."""
        entries = precision[: len(self.rows)] / (1 + (self.rows == self.columns))
        half = sparse.csr_array((entries, (self.rows, self.columns)), (len(self.colours),) * 2)
        return half + half.T

    def tied(self, precision: Array) -> Array:
        return precision[len(self.rows) :]


def find_sparsity(probe: Probe, groups: list[slice], most: float | None = None) -> Sparsity | None:
    """By one gradient per value, or per pool. A few show that columns have over `most` entries."""
    local, spread, long = probe.local, probe.spread[probe.local], _long_variables(probe, groups)
    size, (ties, tied) = len(local), find_ties(probe, groups)
    left, chunk = generator(0, "sparsity").permutation(size), max(1, CHUNK_ENTRIES // size)
    is_long, is_spared = np.any([np.zeros(size), *long], axis=0), np.zeros(size, bool)
    rows, columns, done = [np.arange(size)], [np.arange(size)], 0
    while len(left):
        own, left = np.split(left, [chunk if done else _FIRST_COLUMNS])
        hessian = _columns(probe, own)
        pooling = None if done else best_pooling(long, own, hessian != 0)
        if pooling:  # their own columns, which would keep a few links however faint, are not seen
            counts = np.count_nonzero(hessian[np.isin(own, pooling.members)], axis=1)
            is_spared[pooling.members] = np.median(counts) <= _FEW
        if len(tied):
            hessian -= (ties[own] * tied) @ ties.T
        itself = hessian[np.arange(len(own)), own] * spread[own]
        at, others = _entries((hessian * spread / itself[:, None]) ** 2, is_long[own], is_spared)
        rows.append(others)
        columns.append(own[at])
        done += len(own)
        if sum(map(len, rows)) > done * (most or min(_FULLEST * size, _MOST_PER_COLUMN)) + 5 * size:
            return None
        if pooling:
            known, first, second = pooling.pairs(probe)
            rows.append(first)
            columns.append(second)
            left = left[~np.isin(left, known)]
            done = size - len(left)
    return coloured(np.concatenate(rows), np.concatenate(columns), ties)


def _entries(couplings: Array, is_long: Array, is_spared: Array) -> tuple[Array, ...]:
    """A long variable's tail of faint entries, as an exact sum to zero gives, is cut."""
    kept = couplings > _ROUNDING
    full = is_long & (kept.sum(axis=1) > _FEW)
    is_clear = (couplings[full] > _FAINT) | is_spared
    kept[full] &= is_clear | ((couplings[full] * ~is_clear).sum(axis=1) > _MOST_LOST)[:, None]
    return np.nonzero(kept)


def _columns(probe: Probe, own: Array) -> Array:
    """Of the Hessian, as rows."""
    indices = probe.local[own]
    slopes = probe.slopes(probe.centre[None], unit_rows(len(probe.centre), indices))[0][0]
    return slopes.T / probe.spread[indices, None]


def _long_variables(probe: Probe, groups: list[slice]) -> list[Array]:
    long = [group for group in groups if group.stop - group.start > _FEW]
    return [(group.start <= probe.local) & (probe.local < group.stop) for group in long]


def find_ties(probe: Probe, groups: list[slice]) -> tuple[Array, Array]:
    ties, tied = [], []
    for within in _long_variables(probe, groups):
        column = _columns(probe, np.flatnonzero(within)[-1:])[0, within]
        if (level := np.median(column)) and np.isclose(column, level, 1e-3, 0).mean() > 0.8:
            ties.append(within)
            tied.append(level)
    return np.reshape(ties, (-1, len(probe.local))).T * 1.0, np.array(tied)


def independent_set(pattern: Any, candidates: Array) -> Array:
    """Return a mask of values that do not touch each other, taken from the candidates in order."""
    is_taken, is_open = np.zeros(pattern.shape[0], bool), np.ones(pattern.shape[0], bool)
    for at in candidates.tolist():
        if is_open[at]:
            is_taken[at] = True
            is_open[pattern.indices[pattern.indptr[at] : pattern.indptr[at + 1]]] = False
    return is_taken


def coloured(rows: Array, columns: Array, ties: Array) -> Sparsity:
    """Each entry is read from the fuller of its two columns, so a full row costs one colour."""
    size = len(ties)
    pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    pattern = pattern + pattern.T
    order, entries = np.argsort(np.diff(pattern.indptr), kind="stable"), pattern.tocoo()
    rank = np.argsort(order)
    is_read = rank[entries.col] >= rank[entries.row]
    rows, columns = entries.row[is_read], entries.col[is_read]
    clashes = sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), (size, size)) @ pattern
    clashes, colours = (clashes + clashes.T).tocsr(), np.full(size, -1)
    for at in order[::-1]:
        taken = colours[clashes.indices[clashes.indptr[at] : clashes.indptr[at + 1]]]
        colours[at] = np.bincount(taken + 1, minlength=taken.max() + 3)[1:].argmin()
    return Sparsity(rows, columns, colours, ties)
