"""The posterior as the sampler sees it, and verified Stan programs for any coordinates on it.

Its own vector is u: the unconstrained θ, or the reduced one where a regression allows it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.autoencoder.network import Autoencoder, Network
from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.diagnostics.densities import same_density
from aestan.engines.base import Model
from aestan.engines.payload import Payload
from aestan.inputs.problem import Problem, with_cases
from aestan.sampling.reduction import Reduction
from aestan.sampling.regression import Regression, find_reduction, find_regression
from aestan.sampling.rotation import rotation_decoder
from aestan.stan.emit import Decoder, emit_for_sampling
from aestan.stan.program import Program
from aestan.stan.source import Source

# How Stan's z maps to u. None: z is u.
Chart = Coordinates | Autoencoder | None

_VERIFIED_POINTS = 4


class BadRewrite(AestanError):
    """An emitted program did not load, or its density is not the original's."""


@dataclass(frozen=True)
class Loaded:
    """A model over z, with what a remote worker needs to build the same."""

    chart: Chart
    model: Model
    program: Program
    data: Payload

    def encode(self, points: Array) -> Array:
        return points if self.chart is None else self.chart.encode(points)

    def decode(self, z: Array) -> Array:
        return z if self.chart is None else self.chart.decode(z)


@dataclass(frozen=True)
class Target:
    problem: Problem
    witnesses: Array  # some θ of finite density, at which the base program is verified
    regression: Regression | None = None
    reduction: Reduction | None = None

    @property
    def dimension(self) -> int:
        return int(self.witnesses.shape[1]) - (self.reduction.dropped if self.reduction else 0)

    @cached_property
    def base(self) -> Loaded:
        if self.reduction is None:
            return Loaded(None, self.problem.model, self.problem.program, self.problem.payload)
        return self._load(None, self.project(self.witnesses))

    def density(self, points: Array) -> Array:
        return self.base.model.log_density(points, gradients=False)[0]

    def unreduced(self) -> "Target":
        return replace(self, reduction=None)

    def on_rows(self, rows: Array | None) -> "Target":
        """The same program and coordinates, given only these rows of the regression."""
        if rows is None:
            return self
        assert self.regression
        [kind] = self.regression.fold.designs.values()
        return replace(self, problem=with_cases(self.problem, kind.shape[0], rows))

    def project(self, points: Array) -> Array:
        return self.reduction.project(points) if self.reduction else points

    def lift(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """θ, and what its log density has more than that of u."""
        if self.reduction:
            return self.reduction.lift(points, rng)
        return points, np.zeros(points.shape[:-1])

    def full_chart(self, coordinates: Coordinates) -> Chart:
        """All of u. A folded design absorbs the rotation; otherwise every gradient pays for it."""
        if not coordinates.rank:
            return None
        return self.slice_chart(coordinates.dense()) if self.reduction else coordinates

    def slice_chart(self, autoencoder: Autoencoder) -> Autoencoder:
        if self.regression is None:
            return autoencoder
        return self.regression.diagonalised(autoencoder, self._to_theta(autoencoder))

    def in_theta(self, autoencoder: Autoencoder) -> Autoencoder:
        encode = self.reduction.before(autoencoder.encode) if self.reduction else autoencoder.encode
        return Autoencoder(encode, self._to_theta(autoencoder))

    def decoder(self, chart: Chart) -> Decoder:
        if isinstance(chart, Coordinates):
            return rotation_decoder(chart)
        if chart is None and self.reduction is None:
            return Decoder("identity", self.dimension, {})
        network = self._to_theta(chart)
        if self.regression:
            return self.regression.decoder(network)
        weights = {"mu": network.bias, "W": network.weights}
        if network.hidden:
            weights |= {"D1": network.hidden.weights, "b1": network.hidden.bias}
        return Decoder("slice", network.inputs, weights)

    def load(self, chart: Chart, near: Array) -> Loaded:
        """The program for a chart, compared with the original near the given u."""
        return (
            self.base if chart is None else self._load(chart, chart.encode(near[:_VERIFIED_POINTS]))
        )

    def _load(self, chart: Chart, z: Array) -> Loaded:
        problem = self.problem
        emitted = emit_for_sampling(problem.program, self.decoder(chart))
        program = Program(Source(emitted.text), is_emitted=True)
        data = problem.payload.plus(emitted.data)
        try:
            model = problem.engine.load(program, data, problem.seed)
        except InputError as error:
            raise BadRewrite(f"the engine refused it ({str(error).splitlines()[0]})") from None
        loaded = Loaded(chart, model, program, data)
        if not same_density(partial(self._original_density, loaded), z, model.log_density(z)):
            raise BadRewrite("its density differs from the original's")
        return loaded

    def _original_density(self, loaded: Loaded, z: Array) -> tuple[Array, Array]:
        """With noise in the dropped directions, so that their being Gaussian is checked too."""
        theta, dropped = self.lift(loaded.decode(z), np.random.default_rng(0))
        density, gradients = self.problem.model.log_density(theta)
        if self.reduction:
            gradients = self.reduction.pull(gradients)
        if isinstance(loaded.chart, Coordinates):
            points = loaded.decode(z)
            density = density + loaded.chart.log_jacobian(points)
            gradients = loaded.chart.pull(points, gradients)
        elif loaded.chart is not None:
            jacobian = loaded.chart.decode.jacobian
            gradients = np.array([g @ jacobian(at) for g, at in zip(gradients, z, strict=True)])
        return density - dropped, gradients

    def _to_theta(self, chart: Autoencoder | None) -> Network:
        size = self.dimension
        decode = chart.decode if chart else Network(np.eye(size), np.zeros(size))
        return self.reduction.after(decode) if self.reduction else decode


def find_target(problem: Problem, starts: Array, latent: int | None, notes: list[str]) -> Target:
    """Fold and reduce where the program has the structure and the result is verified."""
    plain = Target(problem, starts[:_VERIFIED_POINTS])
    regression = find_regression(problem)
    if regression is None:
        return plain
    reduction = find_reduction(problem, regression, starts.shape[1], latent or 0)
    target = replace(plain, regression=regression, reduction=reduction)
    try:
        if not np.isfinite(target.base.model.log_density(target.project(starts))[0]).all():
            raise BadRewrite("its density is not finite at the initial values")
    except BadRewrite as error:
        notes.append(f"The folded program was dropped, which costs only speed: {error}.")
        return plain
    return target
