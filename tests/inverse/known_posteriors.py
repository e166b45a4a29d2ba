"""Inverse problems with known answers, and the check that holds every sampler to them."""

import numpy as np

from aestan.diagnostics.convergence import ess_mean
from aestan.inverse import GaussianPrior

# A right sampler passes 4.5 standard errors on any of 200 statistics about once in 700 seeds.
Z_LIMIT = 4.5


class LinearProblem:
    """Four local averages of a rough curve, with Gaussian noise."""

    def __init__(self, size=20, noise_sd=0.3):
        grid = np.linspace(0, 1, size)
        self.prior_mean = 1 + grid
        self.prior_covariance = np.exp(-np.abs(grid[:, None] - grid) / 0.3)
        self.prior = GaussianPrior(self.prior_mean, self.prior_covariance)
        windows = np.exp(-0.5 * ((grid - np.array([[0.1], [0.4], [0.6], [0.9]])) / 0.08) ** 2)
        self.forward = windows / windows.sum(axis=1, keepdims=True) / noise_sd
        self.data = np.array([2.0, 0.3, 1.0, 3.0]) / noise_sd

        prior_precision = np.linalg.inv(self.prior_covariance)
        self.covariance = np.linalg.inv(prior_precision + self.forward.T @ self.forward)
        self.mean = self.covariance @ (prior_precision @ self.prior_mean + self.data @ self.forward)

    def log_likelihood(self, u):
        residual = self.data - self.forward @ u
        return -0.5 * residual @ residual

    def gradient(self, u):
        return (self.data - self.forward @ u) @ self.forward

    def biased_log_likelihood(self, u):
        return 0.8 * self.log_likelihood(u + 0.15)

    def biased_gradient(self, u):
        return 0.8 * self.gradient(u + 0.15)

    def worst_z(self, data):
        """Over the means and variances of the unknowns and of the four observed averages."""
        views = np.vstack([np.eye(len(self.mean)), self.forward])
        sd = np.sqrt(np.diag(views @ self.covariance @ views.T))
        standard = (data.posterior["u"].values - self.mean) @ views.T / sd
        return max(worst_z(standard, 0, 1), worst_z(standard**2, 1, np.sqrt(2)))


class BananaProblem:
    """Two unknowns on a parabola, with moments by quadrature, and a third that is not observed."""

    prior = GaussianPrior(0, np.ones(3))

    def log_likelihood(self, u):
        return -2 * (u[1] - u[0] ** 2 + 0.5) ** 2

    def gradient(self, u):
        return -4 * (u[1] - u[0] ** 2 + 0.5) * np.array([-2 * u[0], 1, 0])

    def worst_z(self, data):
        grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2)).reshape(2, -1)
        weights = np.exp(self.log_likelihood(grid) - 0.5 * (grid**2).sum(axis=0))
        on_grid = self._statistics(grid)
        mean = np.average(on_grid, axis=0, weights=weights)
        sd = np.sqrt(np.average((on_grid - mean) ** 2, axis=0, weights=weights))
        return worst_z(self._statistics(np.moveaxis(data.posterior["u"].values, 2, 0)), mean, sd)

    def _statistics(self, u):
        return np.stack([u[0], u[1], u[0] ** 2, u[1] ** 2, self.log_likelihood(u)], axis=-1)


def worst_z(values, mean, sd):
    """The largest error of a column's mean, in Monte Carlo standard errors."""
    ess = ess_mean(values)
    assert ess.min() > 100, "too few effective draws for the check to have any power"
    return np.abs((values.mean(axis=(0, 1)) - mean) / sd * np.sqrt(ess)).max()
