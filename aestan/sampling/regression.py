"""A regression in the user's program, with the numbers that folding it needs."""

from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.network import Autoencoder, Network
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.problem import Problem
from aestan.sampling.reduction import Reduction, row_space
from aestan.stan.constraints import free_size
from aestan.stan.emit import Decoder
from aestan.stan.folding import Fold, find_folds

_LARGEST_BASIS = 3000


@dataclass(frozen=True)
class Regression:
    fold: Fold
    start: int  # of the coefficients in θ
    size: int
    rows: dict[str, int]  # of each design
    location: Array
    scale: Array  # ones, where the prior's scale is a parameter

    @property
    def total_rows(self) -> int:
        return sum(self.rows.values())

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def diagonalised(self, autoencoder: Autoencoder, to_theta: Network) -> Autoencoder:
        """Turn z so that the prior is diagonal in it. A turn keeps z whitened."""
        if self.fold.prior is None or to_theta.hidden:
            return autoencoder
        standard = to_theta.weights[self.span] / self.scale[:, None]
        turn = np.linalg.eigh(standard.T @ standard)[1]
        origin = np.zeros(len(turn))
        return Autoencoder(
            Network(turn.T, origin).after(autoencoder.encode),
            autoencoder.decode.after(Network(turn, origin)),
        )

    def decoder(self, to_theta: Network) -> Decoder:
        """The folded program's weights. A linear decoder must already be diagonalised."""
        whole = np.column_stack([to_theta.weights, to_theta.bias])
        weights = {"B": whole[self.span]}
        weights["W"] = np.delete(whole, self.span, axis=0) if self.fold.prior else whole
        if to_theta.hidden:
            weights |= {"D1": to_theta.hidden.weights, "b1": to_theta.hidden.bias}
        if self.fold.prior:
            standard = weights["B"] / self.scale[:, None]
            standard[:, -1] -= self.location / self.scale
            weights |= _prior_root(standard) if to_theta.hidden else _diagonal_prior(standard)
        return Decoder("folded", to_theta.inputs, weights, self.fold)


def find_regression(problem: Problem) -> Regression | None:
    """Of the regressions in the program, the one with the largest design."""
    try:
        folds = find_folds(problem.program)
    except InputError:
        return None
    found = [known for fold in folds if (known := _measured(problem, fold))]
    return max(found, key=lambda known: known.total_rows * known.size, default=None)


def find_reduction(
    problem: Problem, regression: Regression, dimension: int, at_least: int
) -> Reduction | None:
    """Where the fold absorbs a dense change of coordinates at next to no cost per gradient."""
    prior, size, rows = regression.fold.prior, regression.size, regression.total_rows
    if prior is None:
        return None
    others = dimension - size
    # A scale that is a parameter ties every direction to the others, so none can be dropped.
    kept = min(size, max(at_least - others, 1)) if prior.scale_is_constant else size
    most = max(kept, min(rows, size))
    if most > _LARGEST_BASIS or (rows + others) * (most + others) > 1.5 * rows * size + 2000:
        return None
    designs = []
    for name, kind in regression.fold.designs.items():
        design = problem.constants.design(name, kind, regression.rows[name], size)
        if design is None or not np.isfinite(design).all():
            return None
        designs.append(design * regression.scale)
    basis = row_space(np.vstack(designs), kept)
    return Reduction(regression.start, regression.location, regression.scale, basis)


def _measured(problem: Problem, fold: Fold) -> Regression | None:
    parameters = problem.program.declarations("parameters")
    sizes = [
        free_size(found.type) for found in parameters[: parameters.index(fold.coefficients) + 1]
    ]
    numbers = problem.constants.integers([kind.shape[0] for kind in fold.designs.values()] + sizes)
    if numbers is None:
        return None
    rows, (*before, size) = numbers[: len(fold.designs)], numbers[len(fold.designs) :]
    if not size or not all(rows):
        return None
    normal: tuple[Array, Array] | None = np.zeros(size), np.ones(size)
    if prior := fold.prior:
        scale = prior.scale if prior.scale_is_constant else "1"
        normal = problem.constants.normal(prior.location, scale, size)
    if normal is None or not (normal[1] > 0).all():
        return None
    return Regression(fold, sum(before), size, dict(zip(fold.designs, rows, strict=True)), *normal)


def _prior_root(standard: Array) -> dict[str, Array]:
    return {"prior_root": np.asarray(np.linalg.qr(standard, mode="r"))}


def _diagonal_prior(standard: Array) -> dict[str, Array]:
    """‖A·z + c‖² = ‖scale·z + shift‖² + rest, for A with orthogonal columns."""
    columns, centre = standard[:, :-1], standard[:, -1]
    scale = np.linalg.norm(columns, axis=0)
    # A column that is zero but for rounding points anywhere, so it takes no share of c.
    real = scale > 1e-9 * scale.max()
    shift = np.divide(centre @ columns, scale, out=np.zeros_like(scale), where=real)
    rest = np.array(max(centre @ centre - shift @ shift, 0.0))
    return {"prior_scale": scale, "prior_shift": shift, "prior_rest": rest}
