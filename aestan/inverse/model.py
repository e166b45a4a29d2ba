"""The prior and the caller's functions: all that a worker needs, and that a file cannot hold."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array, generator
from aestan.common.errors import InputError
from aestan.inverse.likelihood import Guarded, Likelihood, Tally
from aestan.inverse.prior import GaussianPrior, covariance_of

Function = Callable[[Array], ArrayLike]


class Model:
    """`functions` has the names of `sample`'s arguments, with None for those left out."""

    def __init__(self, prior: GaussianPrior, functions: Mapping[str, Function | None]) -> None:
        if not isinstance(prior, GaussianPrior):
            raise InputError(
                f"prior is of type {type(prior).__name__}. Give GaussianPrior(mean, covariance)."
            )
        self.prior, self.covariance = prior, covariance_of(prior)
        self._functions = functions
        guarded = {
            name: Guarded(name, function, (prior.size,) if name.endswith("gradient") else ())
            for name, function in functions.items()
            if function is not None or name == "log_likelihood"
        }
        self.tallies = {name: function.tally for name, function in guarded.items()}
        self.fine = Likelihood(guarded["log_likelihood"], guarded.get("gradient"))
        self.coarse = None
        if coarse := guarded.get("coarse_log_likelihood"):
            self.coarse = Likelihood(coarse, guarded.get("coarse_gradient"), fallback=self.fine)
        self.cheap = self.coarse or self.fine

    def prior_marks(self) -> Array:
        """A few numbers that another prior would not share."""
        probes = generator(0, "prior").standard_normal((2, self.prior.size))
        spreads = np.vecdot(self.covariance.multiply(probes), probes)
        return np.concatenate([[self.prior.size], probes @ self.prior.mean, spreads])

    def uncounted(self) -> "Model":
        """The same model, with tallies of its own that start at zero."""
        return Model(self.prior, self._functions)

    def count(self, tallies: Mapping[str, Tally]) -> None:
        """Add calls that were made elsewhere."""
        for name, tally in tallies.items():
            self.tallies[name].add(tally)
