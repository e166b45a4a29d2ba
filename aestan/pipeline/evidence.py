"""What earlier chains say of the final draws: pre-samples, dropped chains and failed attempts.

A place that looks cut off from the draws may be another mode, or only the end of a curved tail. So
a chain is started there. If it soon joins the draws, they would have gone there, had it mattered.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics import modes
from aestan.engines.base import ChainDied
from aestan.layers.stack import Stack
from aestan.learning.descent import descent
from aestan.learning.rounds import with_gradients
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import METRIC_WARMUP, Walk

_FOLLOWED = 4  # chains of each kind
_RESTED, _NO_MASS = 50, 20.0  # draws, and a log mass that leaves room for so rough an estimate
_WARMUPS, _NEARER = 4, 0.6
_LEGS = (10, 20, 20)  # draws
_DEPTH, _WARMUP_DEPTH, _SCALING_DRAWS, _STREAM = 7, 9, 200, 8000


@dataclass(frozen=True)
class Evidence:
    """`draws` are (chains, draws, u), and `stack` leads from what Stan sampled to u."""

    target: Target
    stack: Stack
    draws: Array
    settings: Settings

    def other_mode(self, stays: Array) -> str | None:
        """What to tell the user, if any of these stays lies in a mode that the draws lack."""
        high, low = self._cut_off(stays)
        resting = low[:0]
        for stay in low[:_FOLLOWED]:
            risen, resting = self._climbed(stay)
            high = np.concatenate([high, risen])
            if len(resting):
                break
        if len(high) and self._stays_away(high[-_FOLLOWED:]):
            return modes.MISSED_MODE
        return modes.LOWER_MODE if len(resting) and self._stays_away(resting) else None

    def _cut_off(self, stays: Array) -> tuple[Array, Array]:
        """Those as high as the draws, and the lower ones."""
        apart, is_high = modes.cut_off(stays, self.draws, self._density)
        return stays[apart[is_high]], stays[apart[~is_high]]

    def _climbed(self, stay: Array) -> tuple[Array, Array]:
        """`_cut_off`, of where a chain from this low stay comes to rest."""
        high = low = stay[None][:0]
        with suppress(ChainDied):
            for window in descent(self.target, stay[1:], self.settings):
                high, low = self._cut_off(modes.stays(window.draws)[-1:])
                if len(high) and self._is_slight(window.samples):
                    high, low = low, high
                elif not len(low):
                    return high, low
            # A slow ridge looks like rest. It may be straight in the learned coordinates.
            if not self._stays_away(low):
                return high[:0], low[:0]
            # Stan's own warm-up is dear, so it goes on only while it gets nearer.
            depth, walk = min(_WARMUP_DEPTH, self.settings.max_depth), window.walk
            for _ in range(_WARMUPS):
                before = self._distance(walk.points)
                run = walk.warm_up(self.target.base.model, METRIC_WARMUP, depth, 0.8)
                if self._distance(walk.points) > _NEARER * before:
                    break
            high, low = self._cut_off(modes.stays(run.points)[-1:])
            if len(high) and self._is_slight(with_gradients(self.target, run.points[:, -_RESTED:])):
                high, low = low, high
        return high, low

    def _distance(self, points: Array) -> float:
        """From the draws, in SDs of the value that is farthest."""
        typical = modes.spots(self.draws, _SCALING_DRAWS)
        return float(np.abs((points - typical.mean(axis=0)) / typical.std(axis=0)).max())

    def _is_slight(self, samples: Presamples) -> bool:
        """Whether their mode, however high, is too narrow to hold any mass.

        The size of each gradient gives that value's SD, given the others.
        """
        typical = with_gradients(self.target, modes.spots(self.draws, _SCALING_DRAWS)[None])
        own, usual = (
            self.target.density(one.points).mean() - np.log((one.gradients**2).mean(0)).sum() / 2
            for one in (samples, typical)
        )
        return bool(own < usual - _NO_MASS)

    def _stays_away(self, stays: Array) -> bool:
        """Whether a chain from one of them stays cut off, in the coordinates of the draws."""
        stack, depth = self.stack, min(_DEPTH, self.settings.max_depth)
        typical = stack.encode(modes.spots(self.draws, _SCALING_DRAWS))
        z, step_size = stack.encode(stays[:, 1]), np.full(len(stays), typical.shape[1] ** -0.25)
        walk = Walk(z, np.ones(z.shape) * typical.var(axis=0), step_size, _STREAM)
        with suppress(ChainDied, BadRewrite):
            model = self.target.load(stack, typical).model
            walk.find_step_size(model, depth, self.settings.adapt_delta)
            for count in _LEGS:
                leg = stack.decode(walk.tune(model, count, depth, self.settings.adapt_delta).points)
                latest = np.array([modes.stays(chain[None])[-1] for chain in leg])
                if not len(apart := modes.cut_off(latest, self.draws, self._density)[0]):
                    return False
                walk = walk.of_chains(apart)
        return True

    def _density(self, points: Array) -> Array:
        """In the sampled coordinates, where a funnel's neck is not high."""
        own = self.target.probe(points, gradients=False)[0]
        return own + self.stack.path(self.stack.encode(points)).log_factor
