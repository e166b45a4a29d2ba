"""The learners of a refit, which propose what an earlier fit has learned.

The chains start as a fresh fit's do, so they find the same modes. An invertible decoder is right
for any posterior, so only speed is at stake. Whatever drops directions or rows was right for the
earlier data alone, and is learned again.
"""

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array, generator
from aestan.diagnostics.modes import spots
from aestan.layers import Triangular
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.reuse import Earlier
from aestan.sampling.target import Target

_BORROWED, _BORROWED_BEHIND_LAYERS = 720, 240  # draws
_NEAR_ZERO = 0.1


class Refit:
    """`kept` has the shared values that still lie where the earlier draws have them."""

    def __init__(self, target: Target, earlier: Earlier, seed: int, *, has_same_u: bool) -> None:
        self._earlier, self._has_same_u, self.kept = earlier, has_same_u, np.zeros(0, int)
        count = _BORROWED_BEHIND_LAYERS if earlier.later else _BORROWED
        # New values are near zero, where a model that has grown is like the smaller one.
        filling = generator(seed, "new values").normal(0, _NEAR_ZERO, (count, target.dimension))
        points = earlier.borrowed(target, filling)
        self._points = points if len(points) >= count / 2 else points[:0]

    def earlier_layers(self, pilot: Pilot) -> Proposals:
        """Propose them as they are, behind axes from the earlier draws and today's gradients.

        For a Gaussian, such pairs give its shape exactly, wherever the points come from.
        """
        points, later, starts = self._points, self._earlier.later, None
        if not len(points) or (later and not self._has_same_u):
            return
        gradients = pilot.target.probe(points)[1]
        is_valid = np.isfinite(gradients).all(axis=1)
        borrowed = Presamples(points[is_valid], gradients[is_valid])
        if is_valid.mean() < 0.5 or (later and not self._suits(borrowed)):
            return
        if later.has(Triangular):  # which is no guide far from where it was fitted
            if not _beats_chains(pilot, later, borrowed.points):
                return
            starts = spots(borrowed.points[None], pilot.settings.chains)
        while not pilot.has_mixed:
            pilot = yield Proposal(later, is_white=True, starts=starts, lent=borrowed)
            starts = None

    def earlier_scales(self, pilot: Pilot) -> Proposals:
        """Fit the general layer again, around the earlier draws of its shared values."""
        if len(self._points) and self._earlier.has_shared_values and not pilot.has_mixed:
            from aestan.learning.general.refitting import refitted

            self.kept, proposals = refitted(pilot, self._points)
            if proposals:
                yield from proposals

    def _suits(self, borrowed: Presamples) -> bool:
        """Judge by the misfit of the usual draw, which costs far less than a trial that fails."""
        seen, before = borrowed.behind(self._earlier.later), self._earlier.plan.misfit
        balanced = seen.balanced()
        misfits = balanced.points + balanced.gradients
        found = np.median(((misfits - np.median(misfits, axis=0)) ** 2).sum(axis=1))
        return before is None or bool(found < limits.NOISE * before[0] + limits.GOOD_FIT)


def _beats_chains(pilot: Pilot, later: Stack, draws: Array) -> bool:
    from aestan.learning.general.refitting import beats_chains

    for at, layer in enumerate(later.layers):
        if isinstance(layer, Triangular):
            shared = np.argsort(layer.places)[: len(layer.marginal.shift)]
            return beats_chains(pilot, Stack(later.layers[at + 1 :]), shared, draws)
    return True
