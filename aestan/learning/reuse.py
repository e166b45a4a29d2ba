"""What an earlier fit has to lend, and how its values are matched by name to a new model's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.modes import spots
from aestan.engines.unconstraining import overlaid
from aestan.layers import Dense, Scale, Spline, Stretch, Subspace, Triangular
from aestan.layers.stack import Stack
from aestan.sampling.plan import Plan
from aestan.sampling.target import Target

_SAME_SPAN = 1e-9


@dataclass(frozen=True)
class Earlier:
    name: str
    plan: Plan
    reduction: Stack
    sizes: dict[str, int]  # of its parameters in its u, in order
    draws: dict[str, Array]  # of the parameters, constrained
    steps: float  # per transition
    slowness: float  # transitions per effective draw

    @cached_property
    def later(self) -> Stack:
        """Its layers behind those of the autoencoder, which are always fitted again."""
        layers = list(self.plan.stack.layers)
        # A linear stack may open with a turn of z, for the earlier prior.
        for kind in (*[Dense] * self.plan.stack.is_linear, Stretch, Scale, Subspace):
            if layers and isinstance(layers[0], kind):
                layers.pop(0)
        return Stack(tuple(layers))

    @property
    def has_shared_values(self) -> bool:
        """Whether it has the general layer, which can be fitted again around them."""
        return self.later.has(Triangular)

    def unwarped(self) -> "Earlier":
        """For a model of other sizes. Warps are tied to indices, and are quick to learn again."""
        layers = tuple(one for one in self.plan.stack.layers if not isinstance(one, Spline))
        return replace(self, plan=replace(self.plan, stack=Stack(layers)))

    def borrowed(self, target: Target, filling: Array) -> Array:
        """Some of its draws in the target's u, with the values that it lacks from `filling`.

        Draws that break the target's constraints are left out.
        """
        problem, theta = target.problem, target.reduction.decode(filling)
        chosen = {name: spots(values, len(filling)) for name, values in self.draws.items()}
        theta = overlaid(problem.program, problem.payload, problem.seed, theta, chosen)
        return target.reduction.encode(theta)


def in_its_reduction(target: Target, earlier: Earlier) -> Target | None:
    """The target with the earlier u, in which the earlier layers end, if that is as good."""
    if not (target.reduction and earlier.reduction):
        return None if target.reduction or earlier.reduction else target
    [own], [old] = target.reduction.layers, earlier.reduction.layers
    if not (isinstance(own, Subspace) and isinstance(old, Subspace)):
        return None
    is_alike = (own.start, own.basis.shape) == (old.start, old.basis.shape)
    if is_alike and own.dropped:  # the proof for those rests on the prior and the row space
        is_alike = (
            np.array_equal(own.location, old.location)
            and np.array_equal(own.scale, old.scale)
            and np.abs(old.outside(own.basis.T)).max() < _SAME_SPAN
        )
    return replace(target, reduction=earlier.reduction) if is_alike else None
