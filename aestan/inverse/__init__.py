"""Bayesian inverse problems: a Gaussian prior and any log-likelihood function, with no Stan."""

from aestan.inverse.prior import GaussianPrior
from aestan.inverse.resumption import load, resume
from aestan.inverse.sampling import sample

__all__ = ["GaussianPrior", "load", "resume", "sample"]
