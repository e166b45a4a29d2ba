"""The search of a refit: a fresh fit's own, with an earlier fit's layers first in line.

Its chains start and descend as a fresh fit's do, so they find the same modes. An invertible decoder
is right for any posterior, so only speed is at stake. Whatever drops directions or rows was right
for the earlier data alone, and is learned again.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array, generator
from aestan.diagnostics.modes import spots
from aestan.layers import Triangular
from aestan.layers.stack import Stack
from aestan.learning import limits, presample
from aestan.learning.coordinates import best_coordinates
from aestan.learning.general.learner import general
from aestan.learning.reuse import Earlier
from aestan.learning.rounds import Round
from aestan.learning.search import Proposal, Search
from aestan.learning.warps import warps
from aestan.sampling.plan import Presampled
from aestan.sampling.walk import Walk

_log = logging.getLogger("aestan.learning")

# Draws over all chains. A slice is judged by the last quarter of the samples, which must be new.
_BORROWED, _TRIALS = 720, (240, 320)
_BORROWED_BEHIND_LAYERS, _TRIALS_BEHIND_LAYERS = 240, (120, 200)
_WITNESSED = 40  # of the earlier draws
_NEAR_ZERO = 0.1
_UNSUITED = "what it learned does not suit this posterior"


class Refit:
    """Two more learners: the earlier layers as they are, and the general layer fitted again.

    `is_whole` tells whether the first stood. Otherwise `kept` has the shared values that did.
    """

    def __init__(self, search: Search, earlier: Earlier, *, has_same_u: bool) -> None:
        self._search, self._earlier, self._later = search, earlier, earlier.later
        self._has_same_u, self._is_refitted, self._is_done = has_same_u, False, False
        self._objection = "Stan cannot run its decoder here"
        self.is_whole, self.kept = False, np.zeros(0, int)

    def searched(self, refuse: Callable[[str], None]) -> Presampled:
        """`refuse` is told why, as soon as nothing can be kept."""
        search, learners = self._search, list(presample.LEARNERS)
        if self._has_same_u or not self._later:
            search.give_turn(self.earlier_layers)
        if not self.is_whole:
            if self._earlier.has_shared_values and general in learners:
                learners.insert(learners.index(general), self.earlier_scales)
            else:
                refuse(self._objection)
        for learner in learners:
            if self._is_done or (len(self.kept) and self._is_matched(search.best)):
                break
            if not (learner is general and self._is_refitted):
                search.give_turn(learner)
            is_kept = len(self.kept) and search.best.later.has(Triangular)
            if learner == self.earlier_scales and not is_kept:
                self.kept = self.kept[:0]
                refuse(_UNSUITED)
        if warps in learners:
            search.give_turn(warps)
        return search.result()

    def earlier_layers(self, search: Search) -> Iterator[Proposal]:
        """They need no proposal, since the borrowed draws give their linear layers."""
        points = self._points
        gradients = search.rounds.probe(points)[1] if len(points) else points
        is_valid = np.isfinite(gradients).all(axis=1)
        borrowed = Presamples(points[is_valid], gradients[is_valid])
        if len(borrowed) < self._count / 2:
            self._objection = "its draws are impossible here"
        elif self._later and not self._suits(borrowed):
            self._objection = _UNSUITED
        else:
            self._try(borrowed)
            self._objection = "the chains mixed slowly in its coordinates"
        yield from ()

    def earlier_scales(self, search: Search) -> Iterator[Proposal]:
        # SciPy's sparse matrices take as long to import as a small fit does.
        from aestan.learning.general.refitting import refitted

        if len(self._points) < self._count / 2:
            return
        self.kept, proposals = refitted(search, self._points)
        for proposal in proposals:
            self._is_refitted = True
            yield proposal
            if self._is_matched(search.last):
                return

    def _is_matched(self, found: Round, slack: float = 1.0) -> bool:
        """Whether a round went as well as the earlier run, for which all was tried already."""
        earlier = self._earlier
        effort = earlier.steps * self._widening * max(earlier.slowness, limits.BEST_SLOWNESS)
        is_mixed = not found.window and found.rhat < limits.MIXED
        return is_mixed and found.effort < slack * limits.NOISE**2 * effort

    @property
    def _count(self) -> int:
        return _BORROWED_BEHIND_LAYERS if self._later else _BORROWED

    @cached_property
    def _points(self) -> Array:
        """New values are near zero, where a model that has grown is like the smaller one."""
        target, rng = self._search.target, generator(self._search.settings.seed, "new values")
        filling = rng.normal(0, _NEAR_ZERO, (self._count, target.dimension))
        return self._earlier.borrowed(target, filling)

    @property
    def _widening(self) -> float:
        """Of the count of steps, since the earlier run may have been in a slice."""
        plan = self._earlier.plan
        is_slice = plan.corrected and plan.rows is None
        return float((self._search.target.dimension / plan.size) ** 0.25) if is_slice else 1.0

    def _suits(self, borrowed: Presamples) -> bool:
        """By the misfit of the usual draw, which costs far less than a round that fails."""
        seen, before = borrowed.behind(self._later), self._earlier.plan.misfit
        misfits = np.add(*seen.standardised(misfit.balanced_scale(seen.points, seen.gradients)))
        found = float(np.median(((misfits - np.median(misfits, axis=0)) ** 2).sum(axis=1)))
        most = np.inf if before is None else limits.NOISE * before[0] + limits.GOOD_FIT
        _log.info("The earlier layers have a misfit of %.3g, and may have %.3g", found, most)
        return bool(found < most)

    def _try(self, borrowed: Presamples) -> None:
        """Rounds, with linear layers from the earlier draws and this posterior's gradients.

        For a Gaussian, such pairs give its shape exactly, wherever the points come from.
        """
        search, later = self._search, self._later
        coordinates = best_coordinates(search.target, borrowed.behind(later), later)

        if not (walk := self._walk(coordinates, borrowed.points)):
            return
        for total in _TRIALS_BEHIND_LAYERS if later else _TRIALS:
            new = search.rounds.run(coordinates, later, walk, total, limits.DEPTH)
            _log.info("The earlier layers: %.0f gradients per effective draw", new.effort)
            walk = new.walk
            if self._is_matched(new, limits.NOISE):  # a miss would mean a whole search
                search.best = replace(new, samples=borrowed.followed_by(new.samples))
                self.is_whole = self._is_done = True
                return
        if new.is_settled and not later:  # the next learners go on from there
            search.best, self.is_whole = new, True

    def _walk(self, coordinates: Coordinates, points: Array) -> Walk | None:
        """The chains go on from where they are, so that they show any modes.
        Only in the general layer they begin anew, and the old ones are kept as evidence."""
        search, layers = self._search, self._later.layers
        step_size = np.full(search.settings.chains, self._earlier.step_size / self._widening)
        for at, layer in enumerate(layers):
            if isinstance(layer, Triangular):
                from aestan.learning.general.refitting import beats_chains

                shared = np.argsort(layer.places)[: len(layer.marginal.shift)]
                if not beats_chains(search, Stack(layers[at + 1 :]), shared, points):
                    return None
                search.rounds.witness(search.chains)
                starts = spots(points[None], len(step_size))
                return replace(search.best.walk, points=starts, step_size=step_size)
        search.rounds.witness(points[None, :_WITNESSED])
        walk, brief = replace(search.best.walk, step_size=step_size), None
        if layers:  # far out, linear layers alone are no guide
            brief = search.rounds.run(coordinates, self._later, walk, 0, limits.DEPTH - 1)
        if brief and brief.rhat < limits.STUCK:
            walk = brief.walk
        else:
            search.descend()
            walk = replace(search.best.walk, step_size=step_size)
        if window := search.best.window:
            search.rounds.witness(window.dropped)
        return walk
