"""Covariance operators. The samplers only draw from C and multiply by it; none inverts it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from aestan.common.arrays import Array
from aestan.common.errors import InputError


class Covariance(ABC):
    """A covariance C over vectors of length `size`. Vectors are the rows of every batch."""

    size: int

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` draws from N(0, C)."""

    @abstractmethod
    def multiply(self, rows: Array) -> Array:
        """Return rows · C."""

    def times(self, vector: Array) -> Array:
        """Return C · vector."""
        return np.asarray(self.multiply(vector[None])[0])


class DiagonalCovariance(Covariance):
    """Independent components."""

    def __init__(self, variances: Array) -> None:
        if variances.min() <= 0:
            raise InputError(
                f"The covariance is not positive definite: variance {variances.argmin()} is "
                f"{variances.min():g}. Give every component a variance above zero."
            )
        self.size = len(variances)
        self._variances = variances.copy()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.size)) * np.sqrt(self._variances)

    def multiply(self, rows: Array) -> Array:
        return rows * self._variances


class DenseCovariance(Covariance):
    """Any positive definite matrix, kept as its Cholesky factor."""

    def __init__(self, matrix: Array) -> None:
        # Row by row, because a whole-matrix comparison makes several D x D temporaries.
        asymmetry = max(
            np.abs(row[:i] - matrix[:i, i]).max(initial=0) for i, row in enumerate(matrix)
        )
        if asymmetry > 1e-6 * np.abs(matrix.diagonal()).max():
            raise InputError(
                "The covariance is not symmetric. Give the covariance itself, not a factor of it."
            )
        self.size = len(matrix)
        self._factor, failed_minor = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
        if failed_minor:
            raise InputError(
                f"The covariance is not positive definite: its leading {failed_minor} x "
                f"{failed_minor} block has no Cholesky factor. Check the kernel; if rounding is "
                "the cause, add a small multiple of the identity, such as 1e-8 of the variance."
            )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        white = rng.standard_normal((count, self.size))
        return np.asarray(linalg.blas.dtrmm(1.0, self._factor, white.T, lower=True).T)

    def multiply(self, rows: Array) -> Array:
        return np.asarray(rows @ self._factor @ self._factor.T)

    def times(self, vector: Array) -> Array:
        half = linalg.blas.dtrmv(self._factor, vector, lower=True, trans=1)
        return np.asarray(linalg.blas.dtrmv(self._factor, half, lower=True))


class LowRankCovariance(Covariance):
    """C = FᵀF, for a factor F with fewer rows than columns."""

    def __init__(self, factor: Array) -> None:
        self.size = factor.shape[1]
        self._factor = factor

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, len(self._factor))) @ self._factor

    def multiply(self, rows: Array) -> Array:
        return rows @ self._factor.T @ self._factor


class GridCovariance(Covariance):
    """A kernel of distance on a side x side grid over the unit square.

    The grid is one corner of a torus of twice its width, on which the Fourier transform
    diagonalises C. Draws are exact, and no D x D matrix is formed.
    """

    def __init__(self, side: int, kernel: Callable[[Array], Array]) -> None:
        self.size = side * side
        self._side = side
        period = 2 * (side - 1)
        lags = np.abs(fft.fftfreq(period)) * period / (side - 1)
        self._spectrum = fft.fft2(kernel(np.hypot.outer(lags, lags))).real
        if self._spectrum.min() <= 0:
            raise InputError(
                "The kernel is not positive definite on the periodic extension of the grid. "
                "Shorten its correlation length, or give the covariance as a matrix."
            )
        self._amplitude = np.sqrt(self._spectrum) / period

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        # The real and imaginary parts of one transform are two independent draws.
        period, side = len(self._spectrum), self._side
        draws = np.empty((count + count % 2, side, side))
        for index in range(0, count, 2):
            white = rng.standard_normal((period, 2 * period)).view(np.complex128)
            half_done = fft.fft(white * self._amplitude, axis=1)[:, :side]
            pair = fft.fft(half_done, axis=0)[:side]
            draws[index], draws[index + 1] = pair.real, pair.imag
        return draws[:count].reshape(count, self.size)

    def multiply(self, rows: Array) -> Array:
        torus, side = self._spectrum.shape, self._side
        spectrum = self._spectrum[:, :side]
        product = np.empty(rows.shape)
        for index, row in enumerate(rows):
            transform = fft.rfft2(row.reshape(side, side), torus)
            product[index] = fft.irfft2(transform * spectrum, torus)[:side, :side].ravel()
        return product
