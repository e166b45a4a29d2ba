"""A basis in which each value leans on a few others, as along a series or across a map."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, Layer

PER_LINK = 4.5e-9  # seconds, as the other prices
_WIDTH_STEP = 1.4  # values whose counts of links are within this factor are padded to one count


@dataclass(frozen=True)
class Sparse(Layer):
    """y = centre + v, where v = own + N·v and own = scale·x, but basis·x[core] in the core.

    N[children, parents] = links. A parent is on a lower level than its child, and the core on
    level 0, so v is found one level at a time.
    """

    kind, output, is_linear = "sparse", "linked", True
    summary = "a sparse basis from the curvature"
    stored_as = ("centre", "scale", "core", "basis", "levels", "children", "parents", "links")

    centre: Array
    scale: Array
    core: Array
    basis: Array
    levels: Array
    children: Array
    parents: Array
    links: Array

    def decode(self, x: Array) -> Array:
        return self.centre + self.push(x)

    def encode(self, y: Array) -> Array:
        v = _columns(y - self.centre)
        own = v - self._matrix @ v
        x, units = own / self.scale[:, None], np.linalg.norm(self.basis, axis=1, keepdims=True)
        x[self.core] = np.linalg.solve(self.basis / units, own[self.core] / units)
        return x.T.reshape(y.shape)

    def push(self, moves: Array) -> Array:
        v = _columns(moves * self.scale)
        v[self.core] = self.basis @ _columns(moves[..., self.core])
        for members, links, _ in self._by_level:
            v[members] += links @ v
        return v.T.reshape(moves.shape)

    def pull(self, x: Array, gradients: Array) -> Array:
        by_v = _columns(gradients).copy()
        for members, _, links in self._by_level[::-1]:
            by_v[members] += links @ by_v
        pulled = by_v * self.scale[:, None]
        pulled[self.core] = self.basis.T @ by_v[self.core]
        return pulled.T.reshape(gradients.shape)

    def weights(self) -> dict[str, Array]:
        """Values in batches of one level and one padded count of links, with the core first."""
        counts = np.diff(self._matrix.indptr)
        bands = np.ceil(np.log1p(counts) / np.log(_WIDTH_STEP)).astype(int)
        keys = (self.levels * (bands.max() + 1) + bands) * (counts > 0)
        keys[self.core] = np.arange(-len(self.core), 0)
        order = np.argsort(keys, kind="stable")
        places = np.argsort(order)
        starts = np.flatnonzero(np.diff(keys[order].clip(0), prepend=0))
        batches, parents, links = [], [np.zeros(0, int)], [np.zeros(0)]
        for start, end in pairwise([*starts, len(order)]):
            own = order[start:end, None]
            slots = np.arange(counts[own].max())
            at = self._matrix.indptr[own] + np.minimum(slots, counts[own] - 1)
            batches.append((start + 1, end - start, len(slots), sum(map(len, links)) + 1))
            parents.append(places[self._matrix.indices[at]].ravel() + 1)
            links.append((self._matrix.data[at] * (slots < counts[own])).ravel())
        rest, table = order[len(self.core) :], np.array(batches, int).reshape(-1, 4).T
        return dict(zip(("firsts", "counts", "widths", "offsets"), table, strict=True)) | {
            "centre": self.centre,
            "core": self.core + 1,
            "basis": self.basis,
            "rest": rest + 1,
            "scale": self.scale[rest],
            "parents": np.concatenate(parents),
            "links": np.concatenate(links),
            "places": places + 1,
        }

    def price(self) -> float:
        own = PER_VALUE / 2 * len(self.centre) + PER_PRODUCT * self.basis.size
        return own + PER_LINK * len(self.links)

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.links, (self.children, self.parents)), (len(self.centre),) * 2)

    @cached_property
    def _by_level(self) -> list[tuple[Array, Any, Any]]:
        """Each level's values, with their links to their parents and to their children."""
        levels = [np.flatnonzero(self.levels == level) for level in np.unique(self.levels)]
        turned = self._matrix.T.tocsr()
        return [(members, self._matrix[members], turned[members]) for members in levels]


def _columns(vectors: Array) -> Array:
    return np.ascontiguousarray(vectors.reshape(-1, vectors.shape[-1]).T)
