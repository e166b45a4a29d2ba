"""The one trial, a short and shallow run of Stan in given coordinates, and the one comparison."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common import progress
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.control.home import Window, by_time
from aestan.diagnostics.convergence import plain_rhat, slowness
from aestan.engines.base import LP, Chains, Model
from aestan.layers.stack import Stack
from aestan.learning.coordinates import (
    best_coordinates,
    normal_gain,
    safe_step,
    stack_and_scale,
    unit_coordinates,
)
from aestan.learning.limits import BEST_SLOWNESS, NOISE
from aestan.learning.pilot import Proposal
from aestan.sampling import cost
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk, step_seconds

# R-hat in a trial: the chains have mixed, are of use, are on their way, or hardly move.
MIXED, SETTLED, APART, STUCK = 1.3, 1.5, 2.0, 8.0
_CLEAR_GAIN = NOISE**2
_FIRST_DRAWS = 6, 10  # per chain, each time followed by a better step size

Witness = Callable[[Array], None]  # keeps (chains, draws, u) as evidence for the final check


@dataclass(frozen=True)
class Trial:
    """A run in the coordinates `linear + later`, and how well it mixed."""

    samples: Presamples  # these may begin with those of earlier trials
    walk: Walk  # in u
    coordinates: Coordinates
    later: Stack
    rhat: float
    slowness: float  # draws per effective draw
    step_price: float
    is_cut: bool  # whether most trajectories ended at the limit on their depth
    has_failed: bool = False  # if it is a main run
    window: Window | None = None  # if the run is the home chains' own

    def beats(self, rival: "Trial", overhead: float, *, is_refinement: bool) -> bool:
        """The cheaper effective draw wins, where each draw bears so many seconds of `overhead`.

        So short a run is noisy, and blind to tails. New layers must therefore win clearly, while a
        refinement of the rival's own, which rests on more draws, must only not lose clearly.
        """
        if rival.window:  # the home chains remain as the last resort, so any progress is welcome
            return self.rhat < STUCK or not self.later
        own, other = (one.price + overhead * one.slowness for one in (self, rival))
        if is_refinement:
            return own < _CLEAR_GAIN * other
        return own < other and min(own / other, self.price / rival.price) < 1 / _CLEAR_GAIN

    @property
    def price(self) -> float:
        """The seconds for an effective draw. Chains that have not met hide how far they must go."""
        doubt = float(np.clip(self.rhat, MIXED, APART)) / MIXED
        return (
            self.effort
            * self.step_price
            * doubt**2
            / normal_gain(self.misfit, self.coordinates.mean.size)
        )

    def run_seconds(self, draws: int, ess: int) -> float:
        """Predict a main run of so many draws, or of more if they would lack this ESS."""
        shortening = 1 if self.later.is_linear else self._shortening
        return max(draws / self.slowness, ess) * self.price * shortening / self._shortening

    @cached_property
    def effort(self) -> float:
        """The gradients for an effective draw, with steps that are short enough not to diverge."""
        steps = self.walk.steps * self.slowness
        if self.is_cut:  # the chains diffused where longer trajectories would have glided
            steps /= np.sqrt(max(self.slowness / BEST_SLOWNESS, 1))
        return steps * self._shortening

    @property
    def _shortening(self) -> float:
        return max(1, float(np.median(self.walk.step_size)) / self._fit[1])

    @property
    def misfit(self) -> float:
        return self._fit[0]

    @property
    def is_settled(self) -> bool:
        return self.rhat < SETTLED

    @property
    def stack(self) -> Stack:
        return self.coordinates.whole() + self.later

    def behind(self, target: Target, later: Stack) -> "Trial":
        """Return the same run, as other layers see its draws."""
        coordinates = best_coordinates(target, self.samples.behind(later), later)
        price = self.step_price - _step_price(target, self.coordinates, self.later)
        price = max(price + _step_price(target, coordinates, later), self.step_price)
        return replace(self, coordinates=coordinates, later=later, step_price=price)

    @cached_property
    def _fit(self) -> tuple[float, float]:
        seen = self.samples.behind(self.stack)
        return float(seen.latest(0.5).misfits().sum()), safe_step(seen)


def of_window(target: Target, window: Window) -> Trial:
    """Judge a piece of the home chains' burn-in as any other run."""
    coordinates, walk = misfit.diagonal(window.samples), window.walk
    mixing = _mixing(window.draws)
    price, is_cut = cost.gradient_seconds(target), walk.is_cut_at(window.depth)
    return Trial(window.samples, walk, coordinates, Stack(), *mixing, price, is_cut, window=window)


def of_run(target: Target, samples: Presamples, draws: Array, walk: Walk, later: Stack) -> Trial:
    """Judge (chains, draws, u) of a main run, which follow these earlier samples."""
    samples = samples.followed_by(_with_gradients(target, draws))
    coordinates = best_coordinates(target, samples.behind(later), later)
    price = _step_price(target, coordinates, later)
    return Trial(samples, walk, coordinates, later, *_mixing(draws), price, False, has_failed=True)


@dataclass(frozen=True)
class Trials:
    """What every trial of one search shares."""

    target: Target
    settings: Settings
    witness: Witness

    def run(self, proposal: Proposal, last: Trial, draws: int, depth: int) -> Trial:
        """Take the chains of `last` on, for so many draws in all, in the proposal's coordinates."""
        progress.doing("Testing the coordinates in a short run")
        later, earlier = proposal.later, _usable_samples(proposal, last)
        coordinates = self._coordinates(proposal, earlier or last.samples, bool(earlier))
        stack, scale = stack_and_scale(coordinates, later)
        stack = self.target.turned(stack, self.target.dimension)
        walk = self._first_walk(proposal, last, stack, scale)
        depth = min(depth, self.settings.max_depth)
        model = self.target.load(stack, walk.points).model
        blocks = self._blocks(model, walk, draws, depth, may_be_brief=proposal.is_white)

        points = stack.decode(np.hstack([block.points for block in blocks]))
        density = np.hstack([block.stats[..., LP, None] for block in blocks])
        samples = _with_gradients(self.target, points)
        if len(blocks) > 1 + len(_FIRST_DRAWS):  # otherwise the chains were only passing through
            self.witness(points)
        if earlier:
            samples = earlier.followed_by(samples)
        elif proposal.is_white and proposal.starts is None:  # the chains were on their way
            samples = samples.latest(0.6)
        return Trial(
            *(samples, replace(walk, points=points[:, -1]), coordinates, later),
            *_mixing(np.dstack([points, density])),
            step_price=step_seconds(model, self.target.dimension),
            is_cut=walk.is_cut_at(depth),
        )

    def _coordinates(
        self, proposal: Proposal, samples: Presamples, are_usable: bool
    ) -> Coordinates:
        if are_usable:
            return best_coordinates(self.target, samples.behind(proposal.later), proposal.later)
        if proposal.is_white:
            return unit_coordinates(self.target.dimension)
        return misfit.diagonal(samples.behind(proposal.later))

    def _first_walk(
        self, proposal: Proposal, last: Trial, stack: Stack, scale: Array | None
    ) -> Walk:
        """The final check follows up every chain that does not go on."""
        walk, goes_on = last.walk, proposal.starts is None
        if last.window:
            self.witness(last.window.dropped if goes_on else last.window.every_chain)
        if proposal.is_white or (proposal.later is not last.later and not last.window):
            for_a_normal = 1.3 * self.target.dimension**-0.25
            walk = replace(walk, step_size=np.full(len(walk.points), for_a_normal))
        points = walk.points if proposal.starts is None else proposal.starts
        metric = np.ones(points.shape) * (1 if scale is None else scale**2)
        return replace(walk, points=stack.encode(points), inv_metric=metric)

    def _blocks(
        self, model: Model, walk: Walk, draws: int, depth: int, *, may_be_brief: bool
    ) -> list[Chains]:
        """Layers that should mix at once are better refitted than run on while chains are apart."""
        delta = self.settings.adapt_delta
        blocks = [walk.find_step_size(model, depth, delta)]
        blocks += [walk.tune(model, count, depth, delta) for count in _FIRST_DRAWS]
        so_far = np.hstack([block.points for block in blocks])
        rest = draws // len(so_far) - so_far.shape[1]
        if rest > 0 and not (may_be_brief and plain_rhat(so_far).max() > 2 * APART):
            blocks.append(walk.tune(model, rest, depth, delta))
        return blocks


def _usable_samples(proposal: Proposal, last: Trial) -> Presamples | None:
    if proposal.lent:
        return proposal.lent
    are_poor = last.window or (proposal.is_white and not last.is_settled)
    return None if are_poor else last.samples


def _mixing(draws: Array) -> tuple[float, float]:
    return float(plain_rhat(draws).max()), slowness(draws)


def _step_price(target: Target, coordinates: Coordinates, later: Stack) -> float:
    return cost.step_seconds(target, stack_and_scale(coordinates, later)[0])


def _with_gradients(target: Target, points: Array) -> Presamples:
    flat = by_time(points)
    gradients = target.gradients(flat)
    is_valid = np.isfinite(gradients).all(axis=1)
    return Presamples(flat[is_valid], gradients[is_valid])
