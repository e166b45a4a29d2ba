"""What earlier chains say of the final draws: pre-samples, replaced chains and failed attempts.

A place where one of them stayed, and the draws do not, may be another mode, or only a point on the
way in. So a chain is started there. The place is accounted for if that chain joins the draws, and
is otherwise judged by its mass.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.control.budget import for_a_check
from aestan.control.home import burn_in
from aestan.diagnostics import masses, modes, regions
from aestan.diagnostics.densities import Density, Evaluation
from aestan.diagnostics.typical import Typical, most_varied
from aestan.engines.base import ChainDied, Model, ProgramError
from aestan.layers.stack import Stack
from aestan.learning.probing import behind
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

_COMPARED = 1000  # draws
_MORE_FOLLOWED = 4  # stays, beyond one for each chain
_SAME_PLACE = 4.0  # SDs
_LEGS, _FEWEST_WEIGHED, _RESTED = (6, 10, 20, 20), 10, 100  # draws
_WARMUPS, _NEARER = 4, 0.6
_DEPTH, _WARMUP_DEPTH, _STREAM = 5, 9, 8000


@dataclass(frozen=True)
class Finding:
    """What to tell the user, and the place in u that it is about."""

    text: str
    place: Array


@dataclass(frozen=True)
class Evidence:
    """`draws` are (chains, draws, u), and `stack` leads from z, which Stan sampled, to u."""

    target: Target
    stack: Stack
    draws: Array
    settings: Settings
    loaded: Model | None = None  # the program over z, if it is at hand

    def other_mode(self, stays: Array) -> Finding | None:
        """The gravest thing that these stays show."""
        stays = np.unique(stays, axis=0)
        suspects = most_varied(self._breaches(stays), self.settings.chains + _MORE_FOLLOWED)
        warning, light, allowed = None, list[Array](), meter.spent() + for_a_check()
        for start in stays[suspects, 1]:
            visit, is_missed = start[None], False
            with suppress(ChainDied):
                for visit, next_price in self._visits(start):
                    if self._has_joined(visit) or any(_is_within(visit, one) for one in light):
                        break
                    if is_missed := self._is_missed(visit):
                        break
                    # A chain that is still where there is no mass is no more than a new start.
                    if meter.spent() + next_price > allowed and self._looks_empty(visit):
                        break
                else:
                    is_missed = not self._is_negligible(visit)
                    light.append(visit)
                    if modes.is_separate(self.draws, visit, self._density(Stack())):
                        warning = Finding(modes.LOWER_MODE, np.median(visit, axis=0))
            if is_missed:
                return Finding(modes.MISSED_MODE, np.median(visit, axis=0))
        return warning

    def missed_region(self) -> Finding | None:
        """A region that no chain need ever have found."""
        peak = regions.missed_region(self._z, self._evaluate)
        return None if peak is None else Finding(modes.MISSED_REGION, self.stack.decode(peak))

    def _visits(self, start: Array) -> Iterator[tuple[Array, float]]:
        """Yield one chain's runs as (draws, u), each with the price of the next if that is dear.

        In the last run the chain is at rest.
        """
        visit = start[None]
        for visit in self._legs(start):
            yield visit, 0
        # The layers may not suit this place, so the chain goes on in u, with scales of its own.
        for window in burn_in(self.target, visit[-1:], self.settings):
            yield window.draws[0], window.seconds
            if window.has_arrived:
                break
        # A slow ridge looks like rest. It may be straight in the learned coordinates.
        yield from ((visit, 0) for visit in self._legs(window.walk.points[0]))
        model, walk, visit = self.target.base.model, window.walk, window.draws[0]
        depth = min(_WARMUP_DEPTH, self.settings.max_depth)
        price = METRIC_WARMUP * 2**depth * model.price / 2
        yield visit, price
        # Stan's own warm-up goes on only while it gets nearer.
        for _ in range(_WARMUPS):
            before = self._distance(walk.points)
            yield walk.warm_up(model, METRIC_WARMUP, depth, 0.8).points[0, -_FEWEST_WEIGHED:], price
            if self._distance(walk.points) > _NEARER * before:
                break
        yield walk.draw(model, _RESTED, depth).points[0], 0

    def _legs(self, start: Array) -> Iterator[Array]:
        """Short runs in z, where the way back to the draws is straightest."""
        z, spread = self.stack.encode(start[None]), masses.centre_and_spread(self._z)[1]
        walk = Walk(z, spread[None] ** 2, np.full(1, z.size**-0.25), _STREAM)
        depth, delta = min(_DEPTH, self.settings.max_depth), self.settings.adapt_delta
        with suppress(ChainDied, BadRewrite):
            yield self.stack.decode(walk.find_step_size(self._model, depth, delta).points[0])
            for count in _LEGS:
                yield self.stack.decode(walk.tune(self._model, count, depth, delta).points[0])

    def _looks_empty(self, visit: Array) -> bool:
        is_weighed = len(visit) >= _FEWEST_WEIGHED
        return is_weighed and masses.looks_empty(self._u, visit, self.target.probe)

    def _has_joined(self, visit: Array) -> bool:
        return not self._breaches(modes.stays(visit[None])[-1:]).any()

    def _is_missed(self, visit: Array) -> bool:
        if len(visit) < _FEWEST_WEIGHED:
            return False
        move = masses.move_to(self._z, self.stack.encode(visit))
        return masses.is_missed(self._z, move, self._density(self.stack))

    def _is_negligible(self, visit: Array) -> bool:
        in_z = self._z, self.stack.encode(visit), self._density(self.stack)
        in_u = self._u, visit, self._density(Stack())
        is_shown = masses.is_negligible(*in_z) or masses.is_negligible(*in_u)
        return is_shown or masses.looks_empty(self._u, visit, self.target.probe)

    def _breaches(self, stays: Array) -> Array:
        return self._typical.breaches(stays[:, 0], self.stack.encode(stays[:, 1]))

    def _distance(self, points: Array) -> float:
        """From the draws, in SDs of the value that is farthest."""
        centre, spread = masses.centre_and_spread(self._u)
        return float(np.abs((points - centre) / spread).max())

    def _density(self, stack: Stack) -> Density:
        def density(points: Array) -> Array:
            path = stack.path(points)
            return np.asarray(self.target.probe(path.end, gradients=False)[0] + path.log_factor)

        return density

    def _evaluate(self, z: Array) -> Evaluation:
        if self.loaded:  # it decodes faster than NumPy
            with suppress(ProgramError):
                return self.loaded.log_density(z)
        return behind(self.target.probe, self.stack)(z)

    @cached_property
    def _u(self) -> Array:
        return self.draws[:, :: max(1, self.draws[..., 0].size // _COMPARED)]

    @cached_property
    def _z(self) -> Array:
        return self.stack.encode(self._u)

    @cached_property
    def _typical(self) -> Typical:
        return Typical(self._u, self._z, self._evaluate)

    @cached_property
    def _model(self) -> Model:
        return self.loaded or self.target.load(self.stack, self._z[:, -1]).model


def _is_within(visit: Array, other: Array) -> bool:
    gaps = np.abs(visit.mean(axis=0) - other.mean(axis=0))
    return bool((gaps < _SAME_PLACE * other.std(axis=0)).all())
