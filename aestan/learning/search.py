"""The search for good coordinates: what a learner sees, and the one rule that judges them all."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter

import numpy as np

from aestan.autoencoder import misfit
from aestan.common import meter
from aestan.common.arrays import Array
from aestan.engines.base import ChainDied
from aestan.layers.stack import Stack
from aestan.learning import forecast, limits, telling
from aestan.learning.coordinates import best_coordinates, unit_coordinates
from aestan.learning.descent import Window
from aestan.learning.plain import plain_steps
from aestan.learning.probing import Exhausted
from aestan.learning.rounds import Round, Rounds, judged
from aestan.sampling import cost
from aestan.sampling.plan import STAN_WARMUP, Presampled
from aestan.sampling.target import BadRewrite
from aestan.sampling.walk import Walk

_log = logging.getLogger("aestan.learning")


@dataclass(frozen=True)
class Proposal:
    """Layers to run a round in. Linear ones from the draws so far go before them."""

    later: Stack
    draws: int  # over all chains
    depth: int = limits.DEPTH
    is_white: bool = False  # by itself, so that draws which have not mixed would only spoil it
    starts: Array | None = None  # in u, if the chains should not go on from where they are
    base: Stack = Stack()  # the part that later learners should look behind, once it is kept


# It yields proposals, and finds each one's round in `last`. It ends when it has no better one.
Learner = Callable[["Search"], Iterator[Proposal]]


class Search:
    """`best` is the round that stands, and `last` the latest of the learner whose turn it is."""

    def __init__(self, rounds: Rounds, windows: Iterator[Window], start: Round | None) -> None:
        self.rounds, self.target, self.settings = rounds, rounds.target, rounds.settings
        self._windows, self.base, self._heard = windows, Stack(), set[Learner]()
        self._has_descended = False
        self._shown: dict[Learner, Walk] = {}  # the chains of the round that each last saw
        self._ends = meter.halfway()
        self._note_if_cut = meter.HURRIED if start else meter.LEARNING_CUT
        self.best = self.last = self._arrival = start or self._judged(next(windows))
        if not start:
            self.descend(limits.EARLY_WINDOWS - 1)

    def descend(self, windows: int | None = None) -> None:
        """Go on toward the posterior's mass in the model's own coordinates, as `last`."""
        self._has_descended |= windows is None
        self.last = self._arrival = [self._arrival, *self._descended(windows)][-1]
        if self.best.window:
            self.best = self.last

    def give_turn(self, learner: Learner) -> None:
        """Unless it has had its say, or would see nothing new.

        Layers that fail to compute or run only end the turn.
        """
        if learner in self._heard or self._shown.get(learner) is self.best.walk:
            return
        self._shown[learner] = self.best.walk
        self.last, is_leading, has_tried = self.best, False, False
        telling.trying(learner.__name__)
        try:
            with np.errstate(all="ignore"), meter.share(self._ends, self._note_if_cut):
                meter.check()
                for proposal in learner(self):
                    has_tried = True
                    is_leading |= self._is_kept(learner.__name__, proposal, is_leading)
                    if proposal.draws and self._has_enough:
                        break
        except (BadRewrite, ChainDied, Exhausted, np.linalg.LinAlgError) as error:
            has_tried = True
            _log.info("Stopped %s: %r", learner.__name__, error)
            if isinstance(error, BadRewrite):  # which ends the search, if the reduction is at fault
                self.target.load(Stack(), self.best.walk.points)
        if has_tried and not self.best.window:  # or the chains' being far out may be to blame
            self._heard.add(learner)

    def amend(self, later: Stack) -> None:
        """Layers that were not fitted to the draws need no round, if they lower their misfit."""
        best = self.best
        coordinates = best_coordinates(self.target, best.samples.behind(later), later)
        price = cost.step_seconds(self.target, coordinates.whole() + later)
        new = replace(best, coordinates=coordinates, later=later, step_price=price)
        _log.info("Amended layers have a misfit of %.3g, against %.3g", new.misfit, best.misfit)
        self.best = min(best, new, key=attrgetter("misfit"))

    def repays(self, seconds: float) -> bool:
        """Whether a learner should raise the rate of the whole fit, if it got halfway to ideal."""
        best = self.best
        ideal = limits.BEST_SLOWNESS * max(15, 3 * self.target.dimension**0.25)
        gain = np.sqrt(best.effort / ideal / limits.NOISE)
        if self.settings.ess:  # better draws only end the run sooner
            is_worth = seconds < (1 - 1 / gain) * self._main_seconds
        else:
            whole = limits.START_UP + self.rounds.spent + self._main_seconds
            is_worth = seconds < (gain - 1) * whole
        return bool(is_worth or not best.is_settled) and self.affords(seconds)

    def affords(self, seconds: float) -> bool:
        """Within a share of plain Stan's time, or of a slow main run's with its likely repeat."""
        own = 2 * self._main_seconds if self.best.is_settled else 0
        return self.rounds.spent + seconds < limits.SHARE * max(self.plain_seconds, own)

    def result(self) -> Presampled:
        """With enough samples for an autoencoder of the size that was asked for."""
        best, target, settings = self.best, self.target, self.settings
        if best.window:
            self.rounds.witness(best.window.every_chain)
        wanted = settings.latent or target.parameters // 10 * settings.approximate
        if (lacking := 3 * min(wanted, target.dimension) - len(best.samples)) > 0:
            self.last = best
            best = self._round(Proposal(best.later, lacking))
        return best.presampled(self.plain_seconds)

    @property
    def is_early(self) -> bool:
        """Whether the descent has only had its first windows, and could go on."""
        return bool(
            self.best.window and not self.best.window.has_arrived and not self._has_descended
        )

    @property
    def chains(self) -> Array:
        """Their latest (chains, draws, u), with any that the descent left behind."""
        best = self.best
        return best.window.every_chain if best.window else best.walk.points[:, None]

    @property
    def plain_seconds(self) -> float:
        """Predicted, for a whole run of plain Stan."""
        settings, best = self.settings, self.best
        steps = plain_steps(best.samples, self.target.reduction)
        if not best.is_settled:  # draws that have not mixed hide the long directions
            steps = max(steps, best.effort / limits.BEST_SLOWNESS)
        price = min(steps, 2**settings.max_depth) * cost.gradient_seconds(self.target.unreduced())
        return float(settings.chains * (STAN_WARMUP + settings.expected_transitions) * price)

    @property
    def _main_seconds(self) -> float:
        settings, best = self.settings, self.best
        draws = float(settings.chains * settings.expected_transitions)
        draws = np.clip(
            (settings.ess or 0) * best.slowness, draws, settings.chains * settings.transitions
        )
        return draws * best.effort / best.slowness * best.step_price

    @property
    def _has_enough(self) -> bool:
        """Whether the latest round stands, and one more would cost more than it could bring."""
        best = self.best
        if best.walk is not self.last.walk or best.rhat >= limits.MIXED or best.diverged:
            return False
        return not self.repays(limits.ROUNDS[1] * best.walk.steps * best.step_price)

    def _descended(self, count: int | None) -> list[Round]:
        found = []
        with meter.share(self._ends, self._note_if_cut):
            for window in islice(self._windows, count):
                found = [self._judged(window)]
        return found

    def _judged(self, window: Window) -> Round:
        plain = misfit.diagonal(window.samples), Stack(), window.depth
        new = judged(self.target, window.samples, window.draws, window.walk, *plain)
        self.rounds.spent += len(window.samples) * window.walk.steps * new.step_price
        return replace(new, window=window)

    def _is_kept(self, name: str, proposal: Proposal, is_leading: bool) -> bool:
        """The rule: the cheapest effective draw wins.

        So short a round is noisy, and blind to tails. A rival must therefore win clearly, while a
        learner's later proposal, which rests on more draws, must only not lose clearly.
        """
        self.last = new = self._round(proposal)
        if new.rhat < limits.APART and not self.best.window:  # so that both meet the same tails
            self.best = replace(self.best, samples=new.samples)
        whole, own = (
            self._whole_price(new) / self._whole_price(self.best),
            new.price / self.best.price,
        )
        is_better = whole < 1 and min(whole, own) < limits.NOISE**-2
        is_kept = is_better or (is_leading and whole < limits.NOISE**2)
        if self.best.window:  # any round beats none, unless its layers hold the chains still
            is_kept = new.rhat < limits.STUCK or not new.later
        telling.tried(name, new, self.best, self.settings, is_kept=is_kept)
        if is_kept and new.is_settled and (self.best.window or not self.best.is_settled):
            forecast.tell_likely(self.target, self.settings, new)
        if is_kept:
            self.best, self.base = new, proposal.base or self.base
        _log.info(
            "%s %s [%s]: %.0f gradients per effective draw, at %.2g s; R-hat %.2f",
            *("Kept" if is_kept else "Dropped", name),
            " ".join(layer.kind for layer in new.stack.layers),
            *(new.effort, new.step_price, new.rhat),
        )
        return is_kept

    def _whole_price(self, found: Round) -> float:
        """Of an effective draw, with its share of the time outside the main run."""
        if self.settings.ess:  # that time is the same, whichever round wins
            return found.price
        draws = self.settings.chains * self.settings.expected_transitions
        return found.price + found.slowness * (limits.START_UP + self.rounds.spent) / draws

    def _round(self, proposal: Proposal) -> Round:
        last, later, size = self.last, proposal.later, self.target.dimension
        walk, has_draws = last.walk, not last.window
        has_draws &= last.is_settled or not proposal.is_white
        if has_draws:
            coordinates = best_coordinates(self.target, last.samples.behind(later), later)
        elif proposal.is_white:
            coordinates = unit_coordinates(size)
        else:
            coordinates = misfit.diagonal(last.samples.behind(later))
        if proposal.is_white or (later.layers is not last.later.layers and not last.window):
            walk = replace(walk, step_size=np.full(len(walk.points), 1.3 * size**-0.25))
        if proposal.starts is not None:
            walk = replace(walk, points=proposal.starts)
        if last.window:  # the final check follows up every chain that does not go on
            goes_on = proposal.starts is None
            self.rounds.witness(last.window.dropped if goes_on else last.window.every_chain)
        new = self.rounds.run(coordinates, later, walk, proposal.draws, proposal.depth)
        if has_draws:
            return replace(new, samples=last.samples.followed_by(new.samples))
        is_on_its_way = proposal.is_white and proposal.starts is None
        return replace(new, samples=new.samples.latest(0.6)) if is_on_its_way else new
