"""The search for good coordinates. Learners propose in turn, and a trial decides."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aestan.common import meter
from aestan.control import forecast, telling
from aestan.control.budget import UNNOTICED, Budget
from aestan.control.home import Window, plain_seconds
from aestan.control.trial import APART, MIXED, Trial, Trials, of_window
from aestan.engines.base import ChainDied
from aestan.layers.stack import Stack
from aestan.learning.axes import axes, plain
from aestan.learning.basis.learner import basis
from aestan.learning.effects import effects
from aestan.learning.general import general
from aestan.learning.limits import BEST_SLOWNESS, FLAT, NOISE
from aestan.learning.pilot import Learner, Pilot, Proposal
from aestan.learning.shrinkage import shrinkage
from aestan.learning.spectrum import spectrum
from aestan.learning.trained import trained
from aestan.learning.warps import warps
from aestan.sampling import cost
from aestan.sampling.plan import Presampled
from aestan.sampling.target import BadRewrite

_log = logging.getLogger("aestan.learning")


class Turn(NamedTuple):
    """A learner, and about what it takes to make a proposal."""

    learner: Learner
    gradients: int = 0
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return self.learner.__name__


# Cheap learners go before dear ones. Those that use curvature need no typical draws, and often
# reach the posterior sooner than the home chains do, so they also have a turn during the burn-in.
_GENERAL, _BASIS = Turn(general, 10_000, 0.6), Turn(basis, 2000, 0.2)
DURING_BURN_IN: tuple[Turn, ...] = (Turn(shrinkage), Turn(effects), _GENERAL, _BASIS)
AFTER_BURN_IN: tuple[Turn, ...] = (
    Turn(effects),
    Turn(spectrum, 2000),
    Turn(axes),
    _GENERAL,
    _BASIS,
    Turn(warps),
    Turn(trained, seconds=cost.KERAS_SECONDS + cost.FLOW_SECONDS),
    Turn(plain),
    Turn(warps),  # again, since a rival replaces them with the layers that they belong to
)

_EARLY_WINDOWS, _MORE_WINDOWS = 4, 2
_DRAWS, _DEPTH = (160, 280, 440, 600), 6  # of a learner's trials, over all chains
_MOST_TRIALS = 8
_PATIENCE, _PER_HOME_SECOND = 6, 4  # a proposal may take so many usual prices and home chains' work
_ALGEBRA = 1e-7  # seconds that a learner spends on each value of a gradient
_CHANCE = 0.5  # that a learner gains anything
_ENOUGH_ESS = 400  # for a run to pass with no warning


class Search:
    """`best` is the trial that stands, and `winners` names the learners that have led."""

    def __init__(self, trials: Trials, start: Trial, budget: Budget | None = None) -> None:
        """Without a `budget`, the home chains of `start` tell what plain Stan would cost."""
        self._trials, self._target, self._settings = trials, trials.target, trials.settings
        self.best = self._home = start
        self._budget, self._windows = budget, iter(list[Window]())
        self._exact, self._done, self.winners = Stack(), set[Turn](), set[str]()
        self._is_early = bool(start.window)
        self._before = start.later  # the layers that stood when the turn began
        self._deadline = meter.halfway()
        self._note_if_cut = meter.HURRIED if budget else meter.LEARNING_CUT
        self.least_effort = BEST_SLOWNESS * max(15, 3 * self._target.dimension**0.25)

    @classmethod
    def from_home(cls, trials: Trials, windows: Iterator[Window]) -> "Search":
        search = cls(trials, of_window(trials.target, next(windows)))
        search._windows = windows
        search._burn_in(_EARLY_WINDOWS - 1)
        return search

    def run(self, first: Sequence[Turn] = ()) -> Presampled:
        """Give every learner its turn. Those that come `first` do so in both halves."""
        for turn in (*first, *DURING_BURN_IN):
            if not self._has_arrived or self._usual_price(turn) < 3 * UNNOTICED:
                self._give(turn)
        self._is_early = False
        if self.best.rhat >= APART and not self._exact and self._home.window:
            self.best = self._home
        while self.best.window and not self._has_arrived and self._burn_in(1):
            pass
        for turn in (*first, *AFTER_BURN_IN):
            self._give(turn)
        return self._result()

    @property
    def budget(self) -> Budget:
        if self._budget:
            return self._budget
        assert self._home.window
        return Budget(plain_seconds(self._target, self._settings, self._home.window))

    def _burn_in(self, windows: int) -> bool:
        """Take the home chains on, for up to so many windows. Tell if there were any."""
        before = self._home
        with meter.share(self._deadline, self._note_if_cut):
            for window in islice(self._windows, windows):
                self._home = of_window(self._target, window)
                if window.has_arrived:
                    break
        if self.best.window:
            self.best = self._home
        return self._home is not before

    def _affords(self, seconds: float) -> bool:
        """Before it refuses, the home chains go on, since short windows understate Stan's price."""
        while seconds > self.budget.left_for_learning:
            if not self._burn_in(1):
                return False
        return True

    @property
    def _has_arrived(self) -> bool:
        return bool(self._home.window and self._home.window.has_arrived)

    def _give(self, turn: Turn) -> None:
        """Run one learner, if it may repay its time. Layers that fail only end its turn."""
        if turn in self._done or not self._repays(self._usual_price(turn)):
            return
        telling.trying(turn.name)
        began, is_fair, has_tried = meter.spent(), not self.best.window, False
        try:
            with np.errstate(all="ignore"), meter.share(self._deadline, self._note_if_cut):
                meter.check()
                has_tried = self._try_proposals(turn)
        except (BadRewrite, ChainDied, meter.OverBudget, np.linalg.LinAlgError) as error:
            has_tried = True
            _log.info("Stopped %s after %.2g s: %r", turn.name, meter.spent() - began, error)
            if isinstance(error, BadRewrite):  # which ends the search, if the reduction is at fault
                self._target.load(Stack(), self.best.walk.points)
        # A failure during burn-in may come from poor starting points, so allow a retry.
        if has_tried and (is_fair or not self.best.window):
            self._done.add(turn)

    def _try_proposals(self, turn: Turn) -> bool:
        """Try the learner's proposals for as long as they get better. Tell if there were any."""
        last, earlier, depth = self.best, list[Trial](), _DEPTH
        self._before = last.later
        proposals, answer = turn.learner(self._pilot(last)), None
        with suppress(StopIteration):
            while len(earlier) < _MOST_TRIALS:
                began = meter.spent()
                with meter.allowing(self._allowance(turn)):
                    proposal = proposals.send(answer)  # type: ignore[arg-type]
                if not proposal.needs_trial:
                    self._amend(proposal.later)
                    return False
                fitting = meter.spent() - began
                draws = max(_next_draws(earlier), proposal.least_draws)
                is_far_out = bool(last.window) and proposal.is_white
                new = self._trials.run(proposal, last, draws, depth - is_far_out)
                is_kept = self._decide(turn.name, proposal, new, earlier)
                if not self._is_worth_refining([*earlier, new], fitting / 2, is_kept=is_kept):
                    return True
                if new.is_cut and new.rhat >= MIXED and not proposal.is_white:
                    depth += 2
                earlier.append(last := new)
                if self.best.window:  # so far out, the learner had nothing to go by
                    self._burn_in(_MORE_WINDOWS)
                    last = self.best
                answer = self._pilot(last)
        return bool(earlier)

    def _decide(self, name: str, proposal: Proposal, new: Trial, earlier: list[Trial]) -> bool:
        best = self.best
        if new.rhat < APART and not best.window:  # so that both meet the same tails
            self.best = best = replace(best, samples=new.samples)
        is_leading = (
            any(trial.walk is best.walk for trial in earlier) and best.later is not self._before
        )
        overhead = (
            0.0
            if self._settings.ess
            else (UNNOTICED + meter.spent()) / (self._settings.chains * self._settings.transitions)
        )
        is_kept = new.beats(
            best, overhead, is_refinement=is_leading or proposal.later is best.later
        )
        telling.tried(name, new, best, self._settings, is_kept=is_kept)
        if is_kept:
            if new.is_settled and (best.window or not best.is_settled):
                forecast.tell_likely(self._target, self._settings, new.samples)
            self.best, self._exact = new, proposal.exact or self._exact
            self.winners.add(name)
        _log.info(
            "%s %s [%s]: %.0f gradients per effective draw, at %.2g s; R-hat %.2f; %.2f of %.3g s",
            *("Kept" if is_kept else "Dropped", name),
            " ".join(layer.kind for layer in new.stack.layers),
            *(new.effort, new.step_price, new.rhat, meter.spent(), self.budget.total),
        )
        return is_kept

    def _is_worth_refining(self, own: list[Trial], fitting: float, *, is_kept: bool) -> bool:
        """Tell whether a learner goes on after its `own` trials, if a refit takes so long."""
        best, new = self.best, own[-1]
        is_rival = new.later is not self._before
        has_lost = is_rival and not is_kept and best.is_settled and not best.window
        if has_lost and (len(own) > 1 or (best.rhat < MIXED and new.price > best.price)):
            return False
        if _stalls(own) > (0 if new.rhat < MIXED else 1):
            return False
        trial = _next_draws(own) * new.walk.steps * new.step_price + self._target.load_price
        return self._repays(fitting + trial, floor=0)

    def _amend(self, later: Stack) -> None:
        """Layers that were not fitted to the draws need no trial, if they lower their misfit."""
        best, new = self.best, self.best.behind(self._target, later)
        _log.info("Amended layers have a misfit of %.3g, against %.3g", new.misfit, best.misfit)
        self.best = min(best, new, key=attrgetter("misfit"))

    def _repays(self, seconds: float, floor: float = UNNOTICED) -> bool:
        """Tell whether the main run would save so much, if it got halfway in ratio to the ideal."""
        best = self.best
        if not seconds:
            return True
        share = 1 - np.sqrt(NOISE * self.least_effort / best.effort)
        if best.rhat >= MIXED or best.has_failed:  # the run may need a repeat
            share = max(share, 0) + 1
        is_worth = best.window or seconds < share * (_CHANCE * self._main_seconds + floor)
        return bool(is_worth) and self._affords(seconds)

    @property
    def _main_seconds(self) -> float:
        settings = self._settings
        draws = settings.chains * settings.expected_transitions
        return self.best.run_seconds(draws, settings.ess or _ENOUGH_ESS)

    def _usual_price(self, turn: Turn) -> float:
        return turn.seconds + turn.gradients * (
            cost.gradient_seconds(self._target) + _ALGEBRA * self._target.dimension
        )

    def _allowance(self, turn: Turn) -> float:
        """A learner that gets nowhere must leave the home chains their share of the work."""
        home = self._home.window.seconds if self._home.window else np.inf
        own = UNNOTICED + _PATIENCE * self._usual_price(turn) + _PER_HOME_SECOND * home
        self._affords(2 * self._usual_price(turn))
        return min(own, max(self.budget.left_for_learning, UNNOTICED / 4))

    def _pilot(self, trial: Trial) -> Pilot:
        window, walk = trial.window, trial.walk
        return Pilot(
            *(self._target, self._settings, trial.samples),
            ends=window.every_chain[:, -1] if window else walk.points,
            metric=np.median(walk.inv_metric, axis=0),
            linear=trial.coordinates.whole(),
            later=trial.later,
            exact=self._exact,
            price=self.best.price,
            is_early=self._is_early,
            is_burn_in=bool(window),
            has_mixed=trial.is_settled and not window,
        )

    def _result(self) -> Presampled:
        """Return the best trial, with enough samples for the autoencoder that was asked for."""
        self._affords(self._main_seconds)  # so that the ladder knows its budget
        best, target, settings = self.best, self._target, self._settings
        wanted = settings.latent or target.parameters // 10 * settings.approximate
        if (lacking := 3 * min(wanted, target.dimension) - len(best.samples)) > 0:
            best = self._trials.run(Proposal(best.later), best, lacking, _DEPTH)
        if best.window:
            self._trials.witness(best.window.every_chain)
        walk, home = best.walk, self._home.window
        return Presampled(
            *(best.samples, walk.points, float(np.median(walk.step_size)), walk.steps),
            *(best.is_settled, best.later, self.budget.plain_seconds, home.home if home else None),
        )


def _next_draws(earlier: Sequence[Trial]) -> int:
    """Trials grow longer, but for those that only brought the chains nearer."""
    count = sum(trial.rhat < APART or not trial.later for trial in earlier)
    return _DRAWS[min(count, len(_DRAWS) - 1)]


def _stalls(trials: Sequence[Trial]) -> int:
    """Count the latest trials that brought neither the chains nearer nor the misfit lower."""
    *earlier, new = trials
    if not earlier:
        return 0
    rhat, misfit = min(one.rhat for one in earlier), min(one.misfit for one in earlier)
    has_gained = (rhat >= MIXED and new.rhat < 0.9 * rhat) or new.misfit < FLAT * misfit
    return 0 if has_gained else 1 + _stalls(earlier)
