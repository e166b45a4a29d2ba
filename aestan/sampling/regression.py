"""A regression in the user's program, and the directions of it that the data cannot see.

Write β = location + scale·b, so that b ~ N(0, I) before the data. The likelihood sees only the part
of b in the row space of X·diag(scale). The rest keeps its prior exactly, so Stan need not sample
it. Within the row space, the singular vectors make the design orthogonal and leave the prior as is.
"""

from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.directions import completed
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.problem import Problem
from aestan.layers import Subspace
from aestan.stan.constraints import free_size
from aestan.stan.folding import Fold, find_folds, fold_of

_LARGEST_BASIS = 3000
_TALL = 2  # rows per coefficient, from which forming them for their prior costs little
# A rotation rounds each coefficient to the precision of the largest that it is mixed with.
_WIDEST_UNITS = 1e6


@dataclass(frozen=True)
class Regression:
    """`location` and `scale` are those of a Gaussian prior that folds too, if there is one."""

    coefficients: str
    start: int  # of the coefficients in θ
    size: int
    rows: int  # of all its designs
    location: Array | None = None
    scale: Array | None = None  # ones, where the prior is flat or its scale is a parameter

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


def find_regression(problem: Problem) -> Regression | None:
    """Of the regressions in the program, the one with the largest design."""
    try:
        folds = find_folds(problem.program)
    except InputError:
        return None
    found = [known for fold in folds if (known := _measured(problem, fold))]
    return max(found, key=lambda known: known.rows * known.size, default=None)


def find_reduction(problem: Problem, regression: Regression, at_least: int) -> Subspace | None:
    """The layer from the singular vectors to the coefficients, with `at_least` so many of them."""
    fold, size = fold_of(problem.program, regression.coefficients), regression.size
    location, scale = regression.location, regression.scale
    is_tall = regression.rows >= _TALL * size
    if not fold or not (fold.prior or (fold.has_fixed_prior and is_tall)):
        return None
    normal = fold.prior if fold.prior and fold.prior.node else None
    # Any other prior ties every direction to the others, so none can be dropped.
    kept = min(size, max(at_least, 1)) if normal and normal.scale_is_constant else size
    if max(kept, min(regression.rows, size)) > _LARGEST_BASIS:
        return None
    if (design := _design(problem, fold, size)) is None:
        return None
    if not normal:
        spreads = np.sqrt((design**2).mean(axis=0))
        location, scale = np.zeros(size), 1 / np.where(spreads > 0, spreads, 1)
    if location is None or scale is None or (basis := row_space(design * scale, kept)) is None:
        return None
    return Subspace(regression.start, location, scale, basis, True)


def _design(problem: Problem, fold: Fold, size: int) -> Array | None:
    """All that the coefficients are multiplied by, but for scalars."""
    designs, units = [], problem.constants.normal("0", fold.units or "1", size)
    for name, kind in fold.designs.items():
        [rows] = problem.constants.integers([kind.shape[0]]) or [0]
        design = problem.constants.design(name, kind, rows, size)
        if design is None or units is None or not np.isfinite(design).all():
            return None
        designs.append(design * units[1])
    return np.vstack(designs)


def row_space(design: Array, at_least: int) -> Array | None:
    """Right singular vectors up to the rank of the design, and more if `at_least` asks for them.

    None if the rank or the rotation would hang on the columns' units.
    """
    used = np.flatnonzero(design.any(axis=0))
    part = design[:, used]
    if len(part) > 1.5 * len(used):
        part = np.asarray(np.linalg.qr(part, mode="r"))
    units = np.linalg.norm(part, axis=0)
    if len(used) and not units.max() < _WIDEST_UNITS * units.min():
        return None

    def rank_of(values: Array) -> int:
        return int((values > values.max(initial=0) * max(design.shape) * np.finfo(float).eps).sum())

    _, values, vectors = np.linalg.svd(part, full_matrices=False)
    rank = rank_of(values)
    if rank < len(values) and rank != rank_of(np.linalg.svd(part / units, compute_uv=False)):
        return None
    basis = np.zeros((design.shape[1], rank))
    basis[used] = vectors[:rank].T
    return basis if rank >= at_least else completed(basis, at_least)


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
    normal = None
    if prior := fold.prior:
        scale = prior.scale if prior.scale_is_constant else "1"
        normal = problem.constants.normal(prior.location, scale, size)
    usable = normal if normal is not None and (normal[1] > 0).all() else ()
    return Regression(fold.coefficients.name, sum(before), size, sum(rows), *usable)
