"""The Gaussian prior of an inverse problem."""

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inverse.covariance import Covariance, DenseCovariance, DiagonalCovariance
from aestan.inverse.options import finite_array


class GaussianPrior:
    """The prior N(mean, covariance) on a vector of D unknowns.

    Args:
        mean: A vector of length D, or one number for every component.
        covariance: A symmetric positive definite D x D matrix, or a vector of D variances.

    Raises:
        InputError: The shapes disagree, a value is not finite, or the covariance is not
            symmetric positive definite.
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike | Covariance) -> None:
        self._covariance = _as_covariance(covariance)
        centre = finite_array("mean", mean)
        if centre.shape not in ((), (self.size,)):
            raise InputError(
                f"The mean has shape {centre.shape}, but the covariance is over {self.size} "
                f"unknowns. Give a mean of shape ({self.size},), or one number."
            )
        self._mean = np.full(self.size, centre)
        self._mean.flags.writeable = False

    @property
    def size(self) -> int:
        """The number of unknowns, D."""
        return self._covariance.size

    @property
    def mean(self) -> Array:
        """The mean, of shape (D,)."""
        return self._mean

    def __repr__(self) -> str:
        return f"GaussianPrior(size={self.size})"


def covariance_of(prior: GaussianPrior) -> Covariance:
    """Give the samplers the operator, which is no part of the prior's public face."""
    return prior._covariance


def _as_covariance(covariance: ArrayLike | Covariance) -> Covariance:
    if isinstance(covariance, Covariance):
        return covariance
    values = finite_array("covariance", covariance)
    if values.size and values.ndim == 1:
        return DiagonalCovariance(values)
    if values.size and values.ndim == 2 and values.shape[0] == values.shape[1]:
        return DenseCovariance(values)
    raise InputError(
        f"The covariance has shape {values.shape}. Give a D x D matrix, or D variances."
    )
