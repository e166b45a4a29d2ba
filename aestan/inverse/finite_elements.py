"""Solve -div(exp(u) grad p) = f on the unit square, with no flux through the boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from aestan.common.arrays import Array

try:
    import skfem
except ImportError as error:
    raise ImportError(
        "The elliptic problem needs scikit-fem. Install it with: pip install 'aestan[pde]'"
    ) from error


@dataclass(frozen=True)
class Solution:
    """A potential, with what the adjoint solve reuses."""

    potential: Array
    transmissivity: Array
    factor: Array


class PotentialSolver:
    """Quadratic triangles on a mesh x mesh grid; p integrates to zero along the boundary.

    The nodes form a grid of side 2·mesh + 1 and are numbered row by row, so the stiffness matrix
    is banded. It is also linear in exp(u) at the quadrature points: scikit-fem supplies that map
    once, and each solve is two sparse products and one banded Cholesky factorisation.
    """

    def __init__(self, mesh: int, forcing: Callable[[Array], Array]) -> None:
        ticks = np.linspace(0, 1, mesh + 1)
        self._basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP2())
        self.side = 2 * mesh + 1
        column, row = np.rint(self._basis.doflocs * 2 * mesh).astype(np.intp)
        node_of_dof = row * self.side + column
        self._dof_of_node = np.argsort(node_of_dof)
        self.nodes: Array = self._basis.doflocs.T[self._dof_of_node]

        element_nodes = node_of_dof[self._basis.element_dofs]
        self._interpolate = self._interpolation(element_nodes)
        self._rows, self._columns, self._assemble = self._assembly(element_nodes)
        self._interpolate_adjoint = self._interpolate.T.tocsr()
        self._assemble_adjoint = self._assemble.T.tocsr()
        self._multiplicity = np.where(self._rows == self._columns, 0.5, 1.0)
        offsets = self._rows - self._columns
        self._bands = int(offsets.max()) + 1
        self._band_index = self._columns * self._bands + offsets

        lengths = skfem.LinearForm(lambda v, _: v).assemble(self._basis.boundary())
        self._boundary_mean = lengths[self._dof_of_node] / lengths.sum()
        points = np.asarray(self._basis.global_coordinates()).reshape(2, -1).T
        self._load = self._balanced(
            self._interpolate_adjoint @ (forcing(points) * self._basis.dx.ravel())
        )

    def probes(self, points: Array) -> sparse.csr_array:
        """Return the matrix that evaluates a nodal field at points of shape (n, 2)."""
        return sparse.csr_array(self._basis.probes(points.T))[:, self._dof_of_node]

    def solve(self, log_transmissivity: Array) -> Solution:
        """Solve for the nodal potential, given nodal values of u."""
        transmissivity = np.exp(self._interpolate @ log_transmissivity)
        band = np.zeros(len(self.nodes) * self._bands)
        band[self._band_index] = self._assemble @ transmissivity
        # Constants span the null space. With a balanced load, this pins node 0 and nothing else.
        band[0] *= 2
        factor, failed = lapack.dpbtrf(band.reshape(-1, self._bands).T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("exp(u) varies too widely for the stiffness matrix")
        potential, _ = lapack.dpbtrs(factor, self._load, lower=1)
        return Solution(potential - self._boundary_mean @ potential, transmissivity, factor)

    def pull_back(self, solution: Solution, sensitivity: Array) -> Array:
        """Turn the gradient of a function of p into its gradient in u, by one adjoint solve."""
        adjoint, _ = lapack.dpbtrs(solution.factor, self._balanced(sensitivity), lower=1)
        potential, rows, columns = solution.potential, self._rows, self._columns
        pairs = adjoint[rows] * potential[columns] + adjoint[columns] * potential[rows]
        at_points = self._assemble_adjoint @ (pairs * self._multiplicity)
        return np.asarray(-(self._interpolate_adjoint @ (at_points * solution.transmissivity)))

    def _balanced(self, load: Array) -> Array:
        """Drain any net source along the boundary, as the constraint's multiplier would."""
        return np.asarray(load - load.sum() * self._boundary_mean)

    def _interpolation(self, element_nodes: Array) -> sparse.csr_array:
        """Map nodal values to values at the quadrature points."""
        values = np.array([np.asarray(shape) for (shape,) in self._basis.basis])
        return self._from_points(values, element_nodes, len(self.nodes)).T.tocsr()

    def _assembly(self, element_nodes: Array) -> tuple[Array, Array, sparse.csr_array]:
        """Map exp(u) at the quadrature points to the entries on and below the diagonal."""
        slopes = np.array([shape.grad for (shape,) in self._basis.basis])
        first, second = np.tril_indices(len(slopes))
        weights = (slopes[first] * slopes[second]).sum(axis=1) * self._basis.dx
        low, high = np.sort([element_nodes[first], element_nodes[second]], axis=0)
        keys, entries = np.unique(low * len(self.nodes) + high, return_inverse=True)
        columns, rows = np.divmod(keys, len(self.nodes))
        return rows, columns, self._from_points(weights, entries.reshape(low.shape), len(keys))

    @staticmethod
    def _from_points(weights: Array, targets: Array, count: int) -> sparse.csr_array:
        """Add weights[term, element, point] into row targets[term, element]."""
        points = np.arange(weights[0].size).reshape(weights.shape[1:])
        rows, columns = np.broadcast_arrays(targets[..., None], points)
        indices = rows.ravel().astype(np.int32), columns.ravel().astype(np.int32)
        return sparse.csr_array((weights.ravel(), indices), shape=(count, points.size))
