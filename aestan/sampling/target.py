"""The posterior as the sampler sees it, and verified Stan programs for any stack on it.

Its own vector is u: the unconstrained θ, or the reduced one where a regression allows it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aestan.common import journal, meter
from aestan.common.arrays import Array, generator
from aestan.common.errors import AestanError, InputError
from aestan.diagnostics.densities import Evaluation, same_density
from aestan.engines.base import Miscomputed, Model, ProgramError
from aestan.engines.payload import Payload
from aestan.inputs.problem import Problem, with_cases
from aestan.layers.stack import Stack
from aestan.sampling.decoder import decoder_for, diagonalised
from aestan.sampling.regression import Regression, find_reduction, find_regression
from aestan.stan.folding import fold_of
from aestan.stan.program import Program
from aestan.stan.source import Source

if TYPE_CHECKING:
    from aestan.engines.cluster import ClusterModel

_VERIFIED_POINTS = 4
# Seconds for a batch of gradients, and for each value in it, with the algebra that usually follows.
_PER_BATCH, _PER_VALUE = 5e-4, 5e-8


class BadRewrite(AestanError):
    """An emitted program did not load, or its density is not the original's."""


@dataclass(frozen=True)
class Loaded:
    """A model over z, with what a remote worker needs to build the same."""

    model: Model
    program: Program
    data: Payload
    original: Problem
    stack: Stack  # from z to θ
    folded: str | None = None  # the coefficients' name

    def on_cluster(self, client: Any) -> "ClusterModel":
        from aestan.engines.cluster import ClusterModel, Shipment

        program, engine, seed = self.program, self.original.engine, self.original.seed
        shipment = Shipment(
            engine.name,
            program.source,
            program.is_emitted,
            self.data,
            seed,
            engine.threads,
            engine.switches,
        )
        return ClusterModel(client, shipment, self.model.price, engine.rejections)

    def verify(self, z: Array) -> None:
        """Hold the original against its referee, and this program against the original.

        Raises Miscomputed or BadRewrite. Directions that are dropped on proof get noise, to test
        that proof.
        """
        path = self.stack.path(z, generator(self.original.seed, "verify"), proven_only=True)

        def expected(theta: Array) -> Evaluation:
            density, gradients = self.original.model.log_density(theta)
            return density + path.log_factor, path.pull(gradients)

        with np.errstate(all="ignore"):
            if self.original.model.review(path.end):
                raise Miscomputed("the engine's density was wrong")
            if not self.stack or same_density(expected, path.end, self.model.log_density(z)):
                return
            if self.model.review(z):
                raise Miscomputed("the engine's density of the emitted program was wrong")
        raise BadRewrite("its density differs from the original's")


@dataclass(frozen=True)
class Target:
    problem: Problem
    parameters: int  # the length of θ
    regression: Regression | None = None
    reduction: Stack = Stack()  # from u to θ
    client: Any = None  # of Dask, for slow batches of gradients

    @cached_property
    def dimension(self) -> int:
        return self.reduction.encode(np.zeros(self.parameters)).size

    @cached_property
    def base(self) -> Loaded:
        """The program over u. It is verified once there are typical points to do that at."""
        return self._emitted(Stack(), self.dimension)

    @property
    def foldable(self) -> Regression | None:
        """The regression, if the engine can fold linear layers into its design."""
        return self.regression if self.problem.engine.folds else None

    @property
    def load_price(self) -> float:
        return self.problem.model.load_price

    def density(self, points: Array) -> Array:
        return self._log_density(points, gradients=False)[0]

    def gradients(self, points: Array) -> Array:
        return self._log_density(points)[1]

    def probe(self, points: Array, *, gradients: bool = True) -> Evaluation:
        """At points that Stan might never visit, so an error there must not end the fit."""
        try:
            return self._log_density(points, gradients=gradients)
        except ProgramError:
            return np.full(len(points), np.nan), np.full(points.shape, np.nan)

    def unreduced(self) -> "Target":
        return replace(self, reduction=Stack()) if self.reduction else self

    def on_rows(self, rows: Array | None) -> "Target":
        """The same program and coordinates, given only these rows of the regression."""
        fold = self.regression and fold_of(self.problem.program, self.regression.coefficients)
        if rows is None or not fold:
            return self
        [kind] = fold.designs.values()
        return replace(self, problem=with_cases(self.problem, kind.shape[0], rows))

    def turned(self, stack: Stack, latent: int) -> Stack:
        """The same decoder, with z turned where that makes a folded prior cheaper."""
        return stack and diagonalised(stack + self.reduction, latent, self.foldable) + stack

    def load(self, stack: Stack, z: Array) -> Loaded:
        """The program for a stack from z to u, compared with the original at these typical z."""
        meter.charge(self.load_price if stack else 0)
        loaded = self._emitted(stack, z.shape[1]) if stack else self.base
        # A lone chain's point is repeated, each time with other noise in the dropped directions.
        loaded.verify(z[np.arange(_VERIFIED_POINTS) % len(z)])
        return loaded

    def _log_density(self, points: Array, *, gradients: bool = True) -> Evaluation:
        meter.charge(_PER_BATCH + _PER_VALUE * points.size + self.base.model.price * len(points))
        compute = partial(self._evaluate, points, gradients=gradients)
        density, slopes = journal.recalled((points, gradients), compute, bulky=True)
        return density, slopes

    @cached_property
    def _evaluate(self) -> Callable[..., Evaluation]:
        if self.client is None:
            return self.base.model.log_density
        from aestan.engines.sharing import SharedModel

        return SharedModel(self.base.model, partial(self.base.on_cluster, self.client)).log_density

    def _emitted(self, stack: Stack, latent: int) -> Loaded:
        problem, whole = self.problem, stack + self.reduction
        if not whole:
            return Loaded(problem.model, problem.program, problem.payload, problem, whole)
        decoder = decoder_for(problem.program, whole, latent, self.foldable)
        emitted = problem.engine.emit(problem.program, decoder)
        program = Program(Source(emitted.text, parent=problem.program.source), is_emitted=True)
        data = problem.payload.plus(emitted.data)
        try:
            model = problem.engine.load(program, data, problem.seed)
        except InputError as error:
            raise BadRewrite(f"the engine refused it ({str(error).splitlines()[0]})") from None
        folded = decoder.fold.coefficients.name if decoder.fold else None
        return Loaded(model, program, data, problem, whole, folded)


def find_target(problem: Problem, parameters: int, latent: int | None) -> Target:
    """Fold and reduce where the program has the structure."""
    regression = find_regression(problem)
    if regression is None:
        return Target(problem, parameters)
    layer = find_reduction(problem, regression, (latent or 0) - parameters + regression.size)
    return Target(problem, parameters, regression, Stack((layer,) if layer else ()))
