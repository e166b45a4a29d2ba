"""The one meter of a fit. It stops work by raising, so that no learner knows of budgets or time.

It adds up predicted seconds and never reads a clock for them, so a seed fixes every choice. Only
under `--max-time` does it watch the clock too.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from aestan.common import progress

# Notes for the user. `resume` reads them too, to go back to the stage that was cut short.
LEARNING_CUT = "The time limit cut short the learning of coordinates."
WARMUP_CUT = "The time limit cut short the warm-up."
# The same as the first, where there is no going back.
HURRIED = "A time limit left the coordinates less well learned than they could be."

_TICK = 0.05  # seconds
_UNPRICED = 2  # iterations, until a run of Stan has been timed

_current = ContextVar["Meter | None"]("meter", default=None)


class OutOfTime(BaseException):
    """Like Ctrl-C it is no Exception, so that no handler takes it for a failure of the work."""


class OverBudget(Exception):
    """Some work has used up its allowance."""


class Meter:
    def __init__(self, seconds: float, notes: list[str], spent: float = 0.0) -> None:
        """`seconds` are those on the clock, and may be infinite."""
        self.spent, self.most = spent, math.inf
        self.deadline, self.notes = time.perf_counter() + seconds, notes
        self.share_ends = math.inf
        self.draw_seconds = 0.0  # to output, check and save one draw of every chain
        self.draws = 0  # per chain, that are owed that time
        self._stop: Callable[[], None] | None = None
        self._lock = threading.Lock()

    @property
    def left(self) -> float:
        """Seconds, for the work that is under way."""
        ends = min(self.deadline - self.draws * self.draw_seconds, self.share_ends)
        return ends - time.perf_counter()

    @contextmanager
    def running(self) -> Iterator[None]:
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_TICK):
                with self._lock:
                    if self._stop and self.left <= 0:
                        self._stop()
                        self._stop = None

        if self.deadline < math.inf:
            with suppress(RuntimeError):  # without another thread, work stops between calls
                threading.Thread(target=watch, daemon=True).start()
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
            ended.set()

    @contextmanager
    def stopping(self, stop: Callable[[], None]) -> Iterator[None]:
        self._stop = stop
        try:
            yield
        finally:
            with self._lock:
                was_stopped, self._stop = self._stop is None, None
            if was_stopped:
                raise OutOfTime from None


def timed() -> Meter | None:
    """Return the meter, if it has a limit on the clock."""
    meter = _current.get()
    return meter if meter and meter.deadline < math.inf else None


def spent() -> float:
    return meter.spent if (meter := _current.get()) else 0.0


def set_spent(seconds: float) -> None:
    if meter := _current.get():
        meter.spent = seconds


def add(seconds: float) -> None:
    """Count work that is already done."""
    set_spent(spent() + seconds)


def charge(seconds: float) -> None:
    """Count work that is about to be done, and raise if there is no allowance or no time left."""
    check()
    add(seconds)


def check() -> None:
    if (meter := _current.get()) and meter.spent > meter.most:
        raise OverBudget
    if (meter := timed()) and meter.left <= 0:
        raise OutOfTime


@contextmanager
def allowing(seconds: float) -> Iterator[None]:
    """Let the block's work raise OverBudget, once it has taken this much."""
    meter = _current.get() or Meter(math.inf, [])
    outer, meter.most = meter.most, min(meter.spent + seconds, meter.most)
    try:
        yield
    finally:
        meter.most = outer


@contextmanager
def waiting(stop: Callable[[], None]) -> Iterator[None]:
    """Wait for another process. If time runs out, `stop` ends it, and this raises OutOfTime."""
    if meter := timed():
        with meter.stopping(stop):
            yield
    else:
        yield


@contextmanager
def paused() -> Iterator[None]:
    """Let work end however long it takes by the clock. Its time still counts."""
    meter = timed() or Meter(math.inf, [])
    deadline, meter.deadline = meter.deadline, math.inf
    try:
        yield
    finally:
        meter.deadline = deadline


@contextmanager
def stopped_clock() -> Iterator[None]:
    """Leave the block's time out of the limit, as a compile's is."""
    began = time.perf_counter()
    with paused():
        yield
    if meter := timed():
        meter.deadline += time.perf_counter() - began


def halfway() -> float:
    """The moment at which half of the time that is left will have gone."""
    return time.perf_counter() + meter.left / 2 if (meter := timed()) else math.inf


@contextmanager
def share(ends: float, note: str | None = None) -> Iterator[None]:
    """Leave the block quietly if it lasts until `ends`, and give the fit this note."""
    if not (meter := timed()):
        yield
        return
    outer, meter.share_ends = meter.share_ends, min(ends, meter.share_ends)
    try:
        yield
    except OutOfTime:
        if note:
            remark(note)
    finally:
        meter.share_ends = outer


def remark(note: str) -> None:
    if (meter := timed()) and note not in meter.notes:
        meter.notes.append(note)


def is_hurried() -> bool:
    """Whether a stage has already been cut short."""
    return bool((meter := timed()) and {LEARNING_CUT, WARMUP_CUT} & set(meter.notes))


def affordable(iterations: int, gradients: float, part: float = 0.25) -> int:
    """As many of these iterations, of so many gradients each, as take this part of the time left.

    A run of Stan that is stopped gives nothing, and the engine must then load the program again.
    So once there are draws, this raises OutOfTime unless one more would safely end.
    """
    if not (meter := timed()):
        return iterations
    if not (price := progress.gradient_seconds()):
        return min(iterations, _UNPRICED)
    most = meter.left / (gradients * price + meter.draw_seconds)
    if most < 2 and meter.draws:
        raise OutOfTime
    return min(iterations, max(1, int(part * most)))
