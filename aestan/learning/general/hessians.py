"""The Hessian of some values, at many points at once, from a few gradients at each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate
from aestan.learning.general.cholesky import Ordering, ordered
from aestan.learning.probing import hessian_times
from aestan.learning.sparsity import Sparsity, coloured


@dataclass(frozen=True)
class Hessians:
    """`values` are indices into u, and `sparsity` counts within them."""

    evaluate: Evaluate
    values: Array
    units: Array  # of all u: about the SD of each value, given the others
    sparsity: Sparsity
    ordering: Ordering

    @cached_property
    def places(self) -> Array:
        """Indices into u, in the factor's order."""
        return self.values[self.ordering.order]

    @cached_property
    def colours(self) -> int:
        return int(self.sparsity.colours.max()) + 1

    @property
    def links(self) -> int:
        return len(self.sparsity.rows)

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the diagonal's inverse root and the entries so scaled, in one column per point."""
        sparsity, (rows, columns, entry) = self.sparsity, self._read
        moves = np.zeros((self.colours, points.shape[1]))
        moves[sparsity.colours, self.values] = self.units[self.values]
        slopes = hessian_times(self.evaluate, points, moves)[0]
        found = slopes[:, sparsity.colours[sparsity.columns], self.values[sparsity.rows]].T
        entries = np.zeros((self.ordering.entries, len(points)))
        entries[entry] = -found / self.units[self.values[sparsity.columns], None]
        size = len(self.values)
        scales = np.abs(entries[:size]) ** -0.5
        entries[entry] *= scales[rows] * scales[columns]
        entries[:size] = 1
        return scales, entries

    @cached_property
    def _read(self) -> tuple[Array, Array, Array]:
        position = np.argsort(self.ordering.order)
        rows, columns = position[self.sparsity.rows], position[self.sparsity.columns]
        return rows, columns, self.ordering.entry(rows, columns)


def hessians_of(
    evaluate: Evaluate, values: Array, units: Array, pattern: Any, spared: Array
) -> Hessians | None:
    """`pattern` and `spared` are of all u. None if the factor would be too full."""
    own = sparse.csr_array(pattern[values][:, values])
    if not (ordering := ordered(own, spared[values])):
        return None
    rows, columns = own.nonzero()
    sparsity = coloured(rows, columns, np.zeros((len(values), 0)))
    return Hessians(evaluate, values, units, sparsity, ordering)
