"""The search for good coordinates. Learners propose in turn, and a trial decides."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from itertools import islice
from operator import attrgetter

import numpy as np

from aestan.common import meter
from aestan.control import forecast, telling, turns
from aestan.control.budget import UNNOTICED, Budget
from aestan.control.home import Window, plain_seconds
from aestan.control.trial import APART, MIXED, Trial, Trials, of_window
from aestan.control.turns import Series, Turn
from aestan.engines.base import ChainDied
from aestan.layers.stack import Stack
from aestan.learning.limits import BEST_SLOWNESS, NOISE
from aestan.learning.pilot import Pilot, Proposal
from aestan.sampling.plan import Presampled
from aestan.sampling.target import BadRewrite

_log = logging.getLogger("aestan.learning")

_EARLY_WINDOWS, _MORE_WINDOWS = 4, 2  # before any learner, and after a trial that was stuck
_DEAR = 3 * UNNOTICED  # a learner of this price waits for the axes, once the home chains arrive
_PATIENCE, _PER_HOME_SECOND = 6, 4  # a proposal may take so many usual prices and home chains' work
_CHANCE = 0.5  # that a learner gains anything
_ENOUGH_ESS = 400  # for a run to pass with no warning


class Search:
    """`best` is the trial that stands, and `winners` names the learners that have led."""

    def __init__(self, trials: Trials, start: Trial, budget: Budget | None = None) -> None:
        """Without a `budget`, the home chains of `start` tell what plain Stan would cost."""
        self._trials, self._target, self._settings = trials, trials.target, trials.settings
        self.best, self.winners = start, set[str]()
        self.least_effort = BEST_SLOWNESS * max(15, 3 * self._target.dimension**0.25)
        self._home, self._windows, self._budget = start, iter(list[Window]()), budget
        self._left_at: Window | None = None  # where the best trial's chains left the home chains
        self._exact, self._done, self._is_early = Stack(), set[Turn](), bool(start.window)
        self._deadline = meter.halfway()

    @classmethod
    def from_home(cls, trials: Trials, windows: Iterator[Window]) -> "Search":
        search = cls(trials, of_window(trials.target, next(windows)))
        search._windows = windows
        search._burn_in(_EARLY_WINDOWS - 1)
        return search

    def run(self, first: Sequence[Turn] = ()) -> Presampled:
        """Give every learner its turn. Those that come `first` do so in both halves."""
        for turn in (*first, *turns.DURING_BURN_IN):
            if not self._has_arrived or turn.usual_price(self._target) < _DEAR:
                self._give(turn)
        self._is_early = False
        has_won = self.best.rhat < APART or self._exact
        if self._home.window and not has_won:
            self.best = self._home
        if self.best.window and not self._has_arrived:
            self._burn_in(None)
        for turn in (*first, *turns.AFTER_BURN_IN):
            self._give(turn)
        return self._result()

    def _give(self, turn: Turn) -> None:
        """Run one learner, if it may repay its time. Layers that fail only end its turn."""
        price = turn.usual_price(self._target)
        if turn in self._done or (price and not self._repays(price, floor=UNNOTICED)):
            return
        telling.trying(turn.name)
        began, is_burn_in, series = meter.spent(), bool(self.best.window), Series(self.best.later)
        try:
            with np.errstate(all="ignore"), self._in_time(), suppress(StopIteration):
                meter.check()
                self._try_proposals(turn, series)
            has_tried = bool(series.trials)
        except (BadRewrite, ChainDied, meter.OverBudget, np.linalg.LinAlgError) as error:
            has_tried = True
            _log.info("Stopped %s after %.2g s: %r", turn.name, meter.spent() - began, error)
            if isinstance(error, BadRewrite):  # which ends the search, if the reduction is at fault
                self._target.load(Stack(), self.best.walk.points)
        # A failure during burn-in may come from poor starting points, so allow a retry.
        if has_tried and not (is_burn_in and self.best.window):
            self._done.add(turn)

    def _try_proposals(self, turn: Turn, series: Series) -> None:
        """Try the learner's proposals for as long as they get better, and that repays."""
        last = self.best
        proposals = turn.learner(self._pilot(last))
        while True:
            began = meter.spent()
            with meter.allowing(self._allowance(turn)):
                proposal = proposals.send(self._pilot(last)) if series.trials else next(proposals)
            refitting = (meter.spent() - began) / 2
            if not proposal.needs_trial:
                self._amend(proposal.later)
                return
            draws = max(series.next_draws, proposal.least_draws)
            last = self._trials.run(proposal, last, draws, series.next_depth(proposal, last))
            self._decide(turn.name, proposal, last, series)
            series.trials.append(last)
            trying = series.next_draws * last.walk.steps * last.step_price + self._target.load_price
            if series.is_over(self.best) or not self._repays(refitting + trying):
                return
            if self.best.window:  # so far out, the learner had nothing to go by
                self._burn_in(_MORE_WINDOWS)
                last = self.best

    def _decide(self, name: str, proposal: Proposal, new: Trial, series: Series) -> None:
        best, settings = self.best, self._settings
        if new.rhat < APART and not best.window:  # so that both meet the same tails
            self.best = best = replace(best, samples=new.samples)
        # Under `--ess`, the time outside the main run is the same whichever trial wins.
        overhead = 0 if settings.ess else UNNOTICED + meter.spent()
        overhead /= settings.chains * settings.transitions
        is_kept = new.beats(best, overhead, is_refinement=series.is_refinement(proposal, best))
        telling.tried(name, new, best, settings, is_kept=is_kept)
        _log.info(
            "%s %s [%s]: %.0f gradients per effective draw, at %.2g s; R-hat %.2f; %.2f of %.3g s",
            *("Kept" if is_kept else "Dropped", name),
            " ".join(layer.kind for layer in new.stack.layers),
            *(new.effort, new.step_price, new.rhat, meter.spent(), self.budget.total),
        )
        if is_kept:
            if new.is_settled and (best.window or not best.is_settled):
                forecast.tell_likely(self._target, settings, new.samples)
            self.best, self._exact = new, proposal.exact or self._exact
            self._left_at = best.window or self._left_at
            self.winners.add(name)

    def _amend(self, later: Stack) -> None:
        """Layers that were not fitted to the draws need no trial, if they lower their misfit."""
        best, new = self.best, self.best.behind(self._target, later)
        _log.info("Amended layers have a misfit of %.3g, against %.3g", new.misfit, best.misfit)
        self.best = min(best, new, key=attrgetter("misfit"))

    def _result(self) -> Presampled:
        """Return the best trial, with enough samples for the autoencoder that was asked for."""
        self._affords(self._main_seconds)  # so that the ladder knows its budget
        best, target, settings, home = self.best, self._target, self._settings, self._home.window
        if home and (best.window or home is not self._left_at):
            self._trials.witness(home.every_chain)
        wanted = settings.latent or target.parameters // 10 * settings.approximate
        if (lacking := 3 * min(wanted, target.dimension) - len(best.samples)) > 0:
            best = self._trials.run(Proposal(best.later), best, lacking, turns.DEPTH)
        walk = best.walk
        return Presampled(
            *(best.samples, walk.points, float(np.median(walk.step_size)), walk.steps),
            *(best.is_settled, best.later, self.budget.plain_seconds, home.home if home else None),
        )

    @property
    def budget(self) -> Budget:
        if self._budget:
            return self._budget
        assert self._home.window
        return Budget(plain_seconds(self._target, self._settings, self._home.window))

    def _repays(self, seconds: float, floor: float = 0.0) -> bool:
        """Tell whether the main run would save so much, if it got halfway in ratio to the ideal."""
        best = self.best
        share = 1 - np.sqrt(NOISE * self.least_effort / best.effort)
        if best.rhat >= MIXED or best.has_failed:  # the run may need a repeat
            share = max(share, 0) + 1
        is_worth = best.window or seconds < share * (_CHANCE * self._main_seconds + floor)
        return bool(is_worth) and self._affords(seconds)

    def _affords(self, seconds: float) -> bool:
        """Before it refuses, the home chains go on, since short windows understate Stan's price."""
        while seconds > self.budget.left_for_learning:
            if not self._burn_in(1):
                return False
        return True

    def _allowance(self, turn: Turn) -> float:
        """A learner that gets nowhere must leave the home chains their share of the work."""
        usual, home = turn.usual_price(self._target), self._home.window
        own = UNNOTICED + _PATIENCE * usual + (_PER_HOME_SECOND * home.seconds if home else np.inf)
        self._affords(2 * usual)
        return min(own, max(self.budget.left_for_learning, UNNOTICED / 4))

    @property
    def _main_seconds(self) -> float:
        settings = self._settings
        draws = settings.chains * settings.expected_transitions
        return self.best.run_seconds(draws, settings.ess or _ENOUGH_ESS)

    def _burn_in(self, windows: int | None) -> bool:
        """Take the home chains on until they arrive, or for so many windows. Tell if they moved."""
        before = self._home
        with self._in_time():
            for window in islice(self._windows, windows):
                self._home = of_window(self._target, window)
                if window.has_arrived:
                    break
        if self.best.window:
            self.best = self._home
        return self._home is not before

    @property
    def _has_arrived(self) -> bool:
        return bool(self._home.window and self._home.window.has_arrived)

    def _in_time(self) -> AbstractContextManager[None]:
        """Under `--max-time`, the search has half of the time that was left when it began."""
        return meter.share(self._deadline, meter.HURRIED if self._budget else meter.LEARNING_CUT)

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
