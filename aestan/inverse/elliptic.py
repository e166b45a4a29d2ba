"""The paper's second experiment: infer a log-transmissivity field from 25 noisy potentials.

Needs the `pde` extra.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inverse.covariance import GridCovariance
from aestan.inverse.finite_elements import PotentialSolver, Solution
from aestan.inverse.options import require_integer
from aestan.inverse.prior import GaussianPrior

__all__ = ["EllipticProblem"]

_PRIOR_SD = 1.25
_CORRELATION_LENGTH = 0.0625
_DATA_MESH = 80
_SIGNAL_TO_NOISE = 10
_WELLS = np.array([[0.3, 0.3], [0.7, 0.3], [0.7, 0.7], [0.3, 0.7]])
_WELL_RATES = np.array([2.0, -3.0, 3.0, -2.0])
_WELL_WIDTH = 0.05


class EllipticProblem:
    """-div(exp(u) grad p) = f on the unit square, with a Gaussian prior on u.

    A field holds one value for each of the (2·mesh + 1)² nodes, row by row with x running
    fastest. The data come from an 80 x 80 mesh, whatever `mesh` is.

    Args:
        mesh: Cells along each side.
        coarse_mesh: Cells along each side for the coarse model; at most `mesh` are used.
        seed: Seeds the measurement noise.

    Attributes:
        prior: Mean zero, and covariance 1.25² exp(-distance / 0.125).
        nodes: Coordinates, of shape (D, 2).
        true_field: The u that made the data, at the nodes.
        sensors: Coordinates, of shape (25, 2).
        observations: The noisy potential at the sensors.
        noise_sd: A tenth of the true field's maximum.
    """

    def __init__(self, mesh: int = 20, *, coarse_mesh: int = 10, seed: int = 0) -> None:
        require_integer("mesh", mesh, minimum=2)
        require_integer("coarse_mesh", coarse_mesh, minimum=2)
        require_integer("seed", seed, minimum=0)
        self.sensors = _sensors()
        signal, self.noise_sd = _signal_and_noise_sd()
        self.observations = signal + np.random.default_rng(seed).normal(
            0, self.noise_sd, len(signal)
        )

        self._solver = PotentialSolver(mesh, _forcing)
        coarse_solver = PotentialSolver(min(coarse_mesh, mesh), _forcing)
        self._fine = _Misfit(self._solver, self.sensors, self.observations, self.noise_sd)
        self._coarse = _Misfit(coarse_solver, self.sensors, self.observations, self.noise_sd)
        self._restriction = _restriction(self._solver.side, coarse_solver.side)

        self.nodes: Array = self._solver.nodes
        self.true_field = _true_field(self.nodes)
        self.prior = GaussianPrior(0.0, GridCovariance(self._solver.side, _kernel))

    def potential(self, field: ArrayLike) -> Array:
        """Return p at the nodes."""
        return self._solver.solve(self._checked(field)).potential

    def log_likelihood(self, field: ArrayLike) -> float:
        """Return -½‖observations - p(sensors)‖² / noise_sd², with no constant."""
        return self._fine.log_likelihood(self._checked(field))

    def gradient(self, field: ArrayLike) -> Array:
        """Return the gradient of `log_likelihood`, by an adjoint solve."""
        return self._fine.gradient(self._checked(field))

    def coarse_log_likelihood(self, field: ArrayLike) -> float:
        """Return the log-likelihood with the field averaged onto the coarse mesh."""
        return self._coarse.log_likelihood(self._restrict(field))

    def coarse_gradient(self, field: ArrayLike) -> Array:
        """Return the gradient of `coarse_log_likelihood`, at the fine nodes."""
        gradient = self._coarse.gradient(self._restrict(field))
        grid = gradient.reshape(len(self._restriction), -1)
        return (self._restriction.T @ grid @ self._restriction).ravel()

    def _restrict(self, field: ArrayLike) -> Array:
        grid = self._checked(field).reshape(self._solver.side, -1)
        return (self._restriction @ grid @ self._restriction.T).ravel()

    def _checked(self, field: ArrayLike) -> Array:
        values = np.asarray(field, dtype=np.float64)
        if values.shape != (len(self.nodes),):
            raise InputError(
                f"The field has shape {values.shape}, but this mesh has {len(self.nodes)} nodes. "
                "Give one value for each node, and take the prior from the same problem."
            )
        return values


class _Misfit:
    """The Gaussian log-likelihood on one mesh. A gradient reuses the latest factorisation."""

    def __init__(
        self, solver: PotentialSolver, sensors: Array, observations: Array, noise_sd: float
    ) -> None:
        self._solver = solver
        self._observe = solver.probes(sensors) / noise_sd
        self._observe_adjoint = self._observe.T.tocsr()
        self._target = observations / noise_sd
        self._latest: tuple[Array, Solution] | None = None

    def log_likelihood(self, field: Array) -> float:
        solution = self._solver.solve(field)
        self._latest = field.copy(), solution
        residual = self._residual(solution)
        return float(-0.5 * residual @ residual)

    def gradient(self, field: Array) -> Array:
        if self._latest is not None and np.array_equal(field, self._latest[0]):
            solution = self._latest[1]
        else:
            solution = self._solver.solve(field)
        return self._solver.pull_back(solution, self._observe_adjoint @ self._residual(solution))

    def _residual(self, solution: Solution) -> Array:
        return np.asarray(self._target - self._observe @ solution.potential)


def _true_field(points: Array) -> Array:
    """A winding channel with u = 1, through rock with u = -1."""
    x, y = points.T
    distance = y - 0.5 - 0.2 * np.sin(2 * np.pi * x)
    return np.asarray(2 * np.exp(-0.5 * (distance / 0.15) ** 2) - 1)


def _forcing(points: Array) -> Array:
    """Two sources and two sinks, whose rates cancel because nothing crosses the boundary."""
    squared = ((points[:, None, :] - _WELLS) ** 2).sum(axis=-1)
    plumes = np.exp(-0.5 * squared / _WELL_WIDTH**2) / (2 * np.pi * _WELL_WIDTH**2)
    return np.asarray(plumes @ _WELL_RATES)


def _kernel(distance: Array) -> Array:
    return _PRIOR_SD**2 * np.exp(-distance / (2 * _CORRELATION_LENGTH))


def _sensors() -> Array:
    ticks = np.linspace(0.1, 0.9, 5)
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


@cache
def _signal_and_noise_sd() -> tuple[Array, float]:
    solver = PotentialSolver(_DATA_MESH, _forcing)
    truth = _true_field(solver.nodes)
    signal = solver.probes(_sensors()) @ solver.solve(truth).potential
    return signal, float(truth.max()) / _SIGNAL_TO_NOISE


def _restriction(fine_side: int, coarse_side: int) -> Array:
    """Average the fine nodal values around each coarse node, along one axis.

    Prior draws are rough, so picking out every k-th node would alias them.
    """
    position = np.linspace(0, coarse_side - 1, fine_side)
    hats = np.maximum(1 - np.abs(position[:, None] - np.arange(coarse_side)), 0)
    return np.ascontiguousarray((hats / hats.sum(axis=0)).T)
