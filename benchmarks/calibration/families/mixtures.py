"""The families of widths and regions share this Gaussian mixture and these group effects."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks.calibration.exact import of_mixture
from benchmarks.calibration.families.structures import solved
from benchmarks.calibration.problem import Problem, Quantity, leading, program, whole


@dataclass(frozen=True)
class Groups:
    """Group effects add these lines to a program's blocks, and have one observation each."""

    blocks: dict[str, str]
    y: Array


@dataclass(frozen=True)
class Mixture:
    """A spherical Gaussian holds `share` of the mass, and a standard normal holds the rest."""

    share: float
    centre: Array
    width: float

    def draw(self, rng: Generator, in_second: bool) -> Array:
        noise = rng.normal(size=len(self.centre))
        return self.centre + self.width * noise if in_second else noise

    def problem(self, beside: Groups | None = None) -> Problem:
        """Return the mixture as the posterior of a vector `w`, independent of any groups."""
        blocks = {
            "data": "int K; real share; vector[K] centre; real width;",
            "parameters": "vector[K] w;",
            "transformed_parameters": "",
            "model": """target += log_sum_exp(log1m(share) + std_normal_lpdf(w),
                        log(share) + normal_lpdf(w | centre, width));""",
        }
        size = len(self.centre)
        # In many dimensions no one element shows much of the gap between the parts.
        axis = self.centre[None] / np.linalg.norm(self.centre)
        quantities = {"w": self._of(leading(size)), "w along the gap": self._of(axis)}
        data = {"K": size, "share": self.share, "centre": self.centre, "width": self.width}
        if beside:
            blocks = {name: f"{own}\n  {beside.blocks[name]}" for name, own in blocks.items()}
            data |= {"J": len(beside.y), "y": beside.y}
            unit = np.eye(len(beside.y))
            quantities |= solved(unit, beside.y, unit, "effect")
        return Problem(program(**blocks), data, quantities)

    def _of(self, directions: Array) -> Quantity:
        """Return the exact marginals along unit vectors."""
        means = np.outer([0, 1], directions @ self.centre)
        sds = np.outer([1, self.width], np.ones(len(directions)))
        weights = np.array([1 - self.share, self.share])
        return Quantity("w", of_mixture(weights, means, sds), directions)


def direction(rng: Generator, size: int) -> Array:
    """Draw a unit vector."""
    vector = rng.normal(size=size)
    return vector / np.linalg.norm(vector)


def groups(rng: Generator, centred: bool, bounded: bool = True) -> Groups:
    """Draw hundreds of group effects with a learned mean and SD.

    Unless `bounded`, the parameter is the SD's logarithm, since starts must be unconstrained.
    """
    count = whole(rng, 200, 300)
    y = rng.normal(rng.normal(), rng.uniform(1.5, 2.5), count) + rng.normal(size=count)
    parameters, transformed, model = "real mu; ", "", "mu ~ normal(0, 5); "
    if bounded:
        parameters += "real<lower=0> tau; "
        model += "tau ~ normal(0, 2); "
    else:
        parameters += "real log_tau; "
        transformed += "real tau = exp(log_tau); "
        model += "target += normal_lpdf(tau | 0, 2) + log_tau; "
    if centred:
        parameters += "vector[J] effect;"
        model += "effect ~ normal(0, tau); "
    else:
        parameters += "vector[J] raw;"
        transformed += "vector[J] effect = tau * raw;"
        model += "raw ~ std_normal(); "
    blocks = {
        "data": "int J; vector[J] y;",
        "parameters": parameters,
        "transformed_parameters": transformed,
        "model": model + "y ~ normal(mu + effect, 1);",
    }
    return Groups(blocks, y)
