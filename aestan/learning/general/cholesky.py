"""Cholesky factors of many sparse precision matrices of one pattern, a level at a time.

A factor writes each value as its regression on earlier ones, its parents. The values of one level
do not touch each other, so NumPy here and Stan in the layer treat each level as one vector.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from aestan.common.arrays import Array
from aestan.learning import limits
from aestan.learning.sparsity import independent_set

_LOADS = (0, 0.01, 0.05, 0.25, 1, 4, 16, 1e3)  # added to a unit diagonal, until a factor exists
_NEAR_FLAT = 0.1  # of the most negative curvature: a flatter direction is so by chance


@dataclass(frozen=True)
class Level:
    rows: slice
    links: slice
    to_children: Any  # sparse matrices that add up a number per link
    to_parents: Any
    pairs: tuple[Array, Array]  # of links of one child, whose product updates an entry
    targets: Array
    to_targets: Any


@dataclass(frozen=True)
class Ordering:
    """A dense core comes first, then the levels. `children` and `parents` are places in `order`.

    A matrix is a column of entries: its diagonal, the links, and then the core by rows.
    """

    order: Array
    core: int
    ends: Array
    children: Array
    parents: Array

    @property
    def entries(self) -> int:
        return len(self.order) + len(self.children) + self.core**2

    def entry(self, first: Array, second: Array) -> Array:
        size, child, parent = len(self.order), np.maximum(first, second), np.minimum(first, second)
        link = size + np.searchsorted(self.children * size + self.parents, child * size + parent)
        in_core = size + len(self.children) + child * self.core + parent
        return np.where(child == parent, child, np.where(child < self.core, in_core, link))

    @cached_property
    def all_links(self) -> tuple[Array, Array]:
        """Children and parents, with the core's first."""
        children, parents = np.tril_indices(self.core, -1)
        return np.append(children, self.children), np.append(parents, self.parents)

    @cached_property
    def levels(self) -> list[Level]:
        size, found = len(self.order), []
        firsts = np.searchsorted(self.children, np.arange(size + 1))
        for start, end in pairwise([self.core, *self.ends]):
            links = slice(firsts[start], firsts[end])
            later = links.start + np.flatnonzero(self.parents[links] >= self.core)
            counts = later - firsts[self.children[later]] + 1
            later = np.repeat(later, counts)
            earlier = later - (np.arange(len(later)) - np.repeat(counts.cumsum() - counts, counts))
            entries = self.entry(self.parents[later], self.parents[earlier])
            targets, at = np.unique(entries, return_inverse=True)
            adding = (
                _adding(self.children[links] - start, end - start),
                _adding(self.parents[links], start),
            )
            found.append(
                Level(
                    slice(start, end),
                    links,
                    *adding,
                    (later, earlier),
                    targets,
                    _adding(at, len(targets)),
                )
            )
        return found

    def reduced(self, entries: Array) -> tuple[Array, Array, Array]:
        """With the levels eliminated: their pivots and links, and the cores that are left."""
        size, core, entries = len(self.order), self.core, entries.copy()
        pivots, own, top = np.split(entries, [size, size + len(self.children)])
        links = np.empty(own.shape)
        for level in self.levels[::-1]:
            links[level.links] = -own[level.links] / pivots[self.children[level.links]]
            products = links[level.pairs[0]] * own[level.pairs[1]]
            entries[level.targets] += level.to_targets @ products
        cores = top.T.reshape(-1, core, core)
        cores = cores + cores.mT + pivots[:core].T[:, None] * np.eye(core)
        at, dense = self.parents < core, np.zeros((size, core))
        places = self.children[at] * core + self.parents[at]
        for matrix, own_links, own_pivots in zip(cores, links[at].T, pivots.T, strict=True):
            dense.reshape(-1)[places] = own_links
            matrix -= dense.T @ (dense * own_pivots[:, None])
        return pivots, links, cores

    def down(self, values: Array, links: Array) -> Array:
        """Adds to each value of the levels its parents' part, in place."""
        for level in self.levels:
            parts = links[level.links] * values[self.parents[level.links]]
            values[level.rows] += level.to_children @ parts
        return values


@dataclass(frozen=True)
class Factors:
    """Of matrices with a unit diagonal. The last axis counts them, but in `top` the first."""

    ordering: Ordering
    pivots: Array
    links: Array
    top: Array  # I − B in the core
    inverse_top: Array

    @property
    def all_links(self) -> Array:
        """One row for each matrix."""
        return np.hstack([-self.top[:, *np.tril_indices(self.ordering.core, -1)], self.links.T])

    def solve(self, right: Array) -> Array:
        ordering, core, values = self.ordering, self.ordering.core, right.copy()
        for level in ordering.levels[::-1]:
            parts = self.links[level.links] * values[ordering.children[level.links]]
            values[: level.rows.start] += level.to_parents @ parts
        values[:core] = np.einsum("pij,ip->jp", self.inverse_top, values[:core])
        return self._passed_down(values / self.pivots)

    def correlated(self, noise: Array) -> Array:
        """From one vector of white noise, a draw of each matrix's Gaussian."""
        return self._passed_down(noise[:, None] / np.sqrt(self.pivots))

    def _passed_down(self, values: Array) -> Array:
        core = self.ordering.core
        values[:core] = np.einsum("pij,jp->ip", self.inverse_top, values[:core])
        return self.ordering.down(values, self.links)


def factors(ordering: Ordering, entries: Array) -> Factors:
    """Negative curvature outside the core brings a heavier diagonal. A NaN gives NaN."""
    size, core, count = len(ordering.order), ordering.core, entries.shape[1]
    pivots, links = (np.full((n, count), np.nan) for n in (size, len(ordering.children)))
    roots = np.tile(np.eye(core), (count, 1, 1))
    left = np.asarray(np.isfinite(entries).all(axis=0))
    for load in _LOADS:
        if not len(chosen := np.flatnonzero(left)):
            break
        loaded = entries[:, chosen]
        loaded[:size] += load
        pivots[:, chosen], links[:, chosen], cores = ordering.reduced(loaded)
        for at, matrix in zip(chosen, cores, strict=True):
            if (pivots[core:, at] > 0).all() and (root := _root(matrix)) is not None:
                roots[at], pivots[:core, at], left[at] = root, root.diagonal() ** 2, False
    pivots[:, left] = np.nan
    top = roots / roots.diagonal(axis1=1, axis2=2)[..., None]
    return Factors(ordering, pivots, links, top, np.linalg.inv(top))


def stored_factors(ordering: Ordering, log_sds: Array, all_links: Array) -> Factors:
    """From one row of each for every matrix."""
    core = ordering.core
    in_core, links = np.split(all_links.astype(float), [core * (core - 1) // 2], axis=1)
    top = np.tile(np.eye(core), (len(links), 1, 1))
    top[:, *np.tril_indices(core, -1)] = -in_core
    return Factors(ordering, np.exp(-2 * log_sds.T), links.T, top, np.linalg.inv(top))


def ordered(pattern: Any, spared: Array) -> Ordering | None:
    """By minimum degree, with the `spared` in the core. None if the factor would fill up."""
    size, degrees = len(spared), np.diff(pattern.indptr)
    left, levels, links = np.arange(size), list[Array](), [np.zeros((2, 0), int)]
    while len(chosen := _next_level(pattern, ~spared[left])) * len(left) >= limits.LEAST_LEVEL:
        rest = np.delete(np.arange(len(left)), chosen)
        near = pattern[chosen][:, rest]
        pattern, own = (pattern[rest][:, rest] + near.T @ near).tocsr(), near.tocoo()
        links.append(np.array([left[chosen[own.row]], left[rest[own.col]]]))
        levels.insert(0, left[chosen[np.argsort(-np.diff(near.indptr), kind="stable")]])
        left = left[rest]
        if pattern.nnz + sum(one.shape[1] for one in links) > limits.MOST_LINKS:
            return None
    if len(left) ** 2 > limits.MOST_LINKS:
        return None
    order = np.concatenate([left[np.argsort(-degrees[left], kind="stable")], *levels])
    children, parents = np.argsort(order)[np.hstack(links)]
    by_child, ends = np.lexsort((parents, children)), np.cumsum([len(left), *map(len, levels)])
    return Ordering(order, len(left), ends[1:], children[by_child], parents[by_child])


def _next_level(pattern: Any, is_free: Array) -> Array:
    """Values with few neighbours that do not touch. Of equals, the later one is the child."""
    degrees, size = np.diff(pattern.indptr), len(is_free)
    most = min(size / 2, 3 * degrees.min(where=is_free, initial=size) + 10)
    by_degree = np.lexsort((-np.arange(size), degrees))
    candidates = by_degree[(is_free & (degrees <= most))[by_degree]]
    is_chosen = independent_set(pattern, candidates[: size - 1])  # a core is never empty
    return np.flatnonzero(is_chosen)


def _root(matrix: Array) -> Array | None:
    """The lower triangular R with RᵀR = matrix, once any negative curvature is turned over.

    Products of parameters give such directions, and a heavier diagonal would stiffen every ridge.
    """
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrix[::-1, ::-1])[::-1, ::-1].T
    with suppress(np.linalg.LinAlgError):
        sizes, axes = np.linalg.eigh(matrix)
        turned = axes * np.maximum(np.abs(sizes), _NEAR_FLAT * abs(sizes[0])) @ axes.T
        return np.linalg.cholesky(turned[::-1, ::-1])[::-1, ::-1].T
    return None


def _adding(targets: Array, size: int) -> Any:
    parts = np.ones(len(targets)), targets, np.arange(len(targets) + 1)
    return sparse.csc_array(parts, (size, len(targets)))
