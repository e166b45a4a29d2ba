"""The time of each stage, and what a run tells whoever is waiting for it.

Deep inside a stage, `doing`, `tell`, `ran` and `expect` reach the run that is under way. Only what
is shown rests on a clock, and no choice does, unless there is a time limit.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass

from aestan.common.displays import Display, Status, clock, display_for_stderr
from aestan.common.wording import reworded

_TICK = 0.25  # seconds
_MEMORY = 0.7  # the weight of earlier runs of Stan in the price of a gradient
_ACTIVITIES = {
    "load": "Loading the program and the data",
    "compile": "Compiling the program",
    "pre-sample": "Looking for the posterior's mass",
    "train": "Choosing the final coordinates",
    "emit": "Writing and verifying the Stan program",
    "warm-up": "Tuning the step size",
    "sample": "Sampling",
    "correct": "Computing the model's variables",
    "check": "Checking the draws",
    "generate": "Generating quantities",
    "plain Stan": "Running plain Stan",
    "save": "Saving",
}

_current = ContextVar["Progress | None"]("progress", default=None)
_command_began: list[float] = []


def start_command() -> None:
    """Count the next run from the start of this process, whose time so far went into imports."""
    _command_began[:] = [time.perf_counter() - time.process_time()]


def doing(activity: str) -> None:
    """What the stage is busy with from now on."""
    if progress := _current.get():
        progress.current.activity = activity


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Announce a compile, and time it apart from the stage in which it comes."""
    say(f"Compiling {name} with CmdStan, which takes about half a minute, once.")
    with progress.stage("compile") if (progress := _current.get()) else nullcontext():
        yield


def say(message: str) -> None:
    """A sentence that is shown at once."""
    if progress := _current.get():
        progress.say(message)


def tell(news: str) -> None:
    """A sentence that stays on the screen."""
    if progress := _current.get():
        progress.tell(news)


def ran(gradients: float, seconds: float) -> None:
    """After each run of Stan's sampler."""
    if progress := _current.get():
        progress.count(gradients, seconds)


def gradient_seconds() -> float:
    """The time of Stan's latest runs over the gradients of all their chains, or 0 before any."""
    return progress.gradient_seconds if (progress := _current.get()) else 0.0


def plain_gradient_seconds() -> float:
    """One gradient of the user's own program on one core, or 0 if it was not timed."""
    return progress.plain_gradient_seconds if (progress := _current.get()) else 0.0


def expect(gradients: float) -> None:
    """What the main run should take, as things stand."""
    if progress := _current.get():
        progress.expected_gradients = gradients


@dataclass
class _Stage:
    activity: str
    began: float
    total: int | None = None  # draws
    done: int = 0
    drawn: int = 0  # those of `done` that were made in this stage
    drawn_at: float = 0.0


class Progress:
    def __init__(
        self, quiet: bool, seconds: dict[str, float] | None = None, display: Display | None = None
    ) -> None:
        """`seconds` are those of the run that this one resumes."""
        self._seconds = dict(seconds or {})
        self._earlier, now = sum(self._seconds.values()), time.perf_counter()
        self._earlier_compiles = self._seconds.get("compile", 0.0)
        self._began = _command_began.pop() if _command_began else now
        if self._began < now:
            self._add("start", now - self._began)
        self._display = None if quiet else display or display_for_stderr()
        self._lock, self._news = threading.Lock(), list[str]()
        self.current = _Stage("", now)
        self.expected_gradients, self._recent = 0.0, (0.0, 0.0)
        self.plain_gradient_seconds = 0.0

    @property
    def is_shown(self) -> bool:
        return self._display is not None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def compile_seconds(self) -> float:
        """Those of this call, without any of the run that it resumes."""
        return self._seconds.get("compile", 0.0) - self._earlier_compiles

    @property
    def seconds(self) -> dict[str, float]:
        """By stage. With what lies between stages, they add up to the whole time so far."""
        between = self._earlier + self.elapsed - sum(self._seconds.values())
        named = {name: spent for name, spent in self._seconds.items() if name != "other"}
        return named | {"other": self._seconds.get("other", 0.0) + max(between, 0.0)}

    @contextmanager
    def stage(
        self, name: str, total: int | None = None, done: int = 0
    ) -> Iterator[Callable[[int], None]]:
        """Yields a function that counts draws."""
        began, outer, timed = time.perf_counter(), self.current, sum(self._seconds.values())
        self.current = stage = _Stage(_ACTIVITIES.get(name, name), began, total, done)
        token = _current.set(self)

        def advance(draws: int) -> None:
            stage.drawn_at = time.perf_counter()
            stage.done, stage.drawn = stage.done + draws, stage.drawn + draws

        try:
            with self._shown():
                yield advance
        finally:
            _current.reset(token)
            self.current = outer
            inner = sum(self._seconds.values()) - timed
            self._add(name, time.perf_counter() - began - inner)

    def tell(self, news: str) -> None:
        """Held back until the run has gone on long enough for anyone to wonder."""
        with self._lock:
            self._news.append(f"{clock(self.elapsed):>5}  {reworded(news)}")

    def say(self, message: str) -> None:
        """At once."""
        with self._lock, suppress(OSError, ValueError):
            if self._display:
                self._display.write(reworded(message))

    def count(self, gradients: float, seconds: float) -> None:
        earlier_gradients, earlier_seconds = self._recent
        self._recent = _MEMORY * earlier_gradients + gradients, _MEMORY * earlier_seconds + seconds

    @property
    def gradient_seconds(self) -> float:
        gradients, seconds = self._recent
        return seconds / gradients if gradients else 0.0

    def status(self) -> Status:
        stage, now = self.current, time.perf_counter()
        main_run = self.expected_gradients * self.gradient_seconds
        if stage.total is None:
            return Status(self.elapsed, stage.activity, main_run=main_run)
        if stage.drawn:
            per_draw = (stage.drawn_at - stage.began) / stage.drawn
            main_run = per_draw * (stage.drawn + stage.total - stage.done)
        left = max(main_run - (now - stage.began), 0.0)
        return Status(self.elapsed, stage.activity, (stage.done, stage.total), left)

    def refresh(self) -> None:
        with self._lock, suppress(OSError, ValueError):  # a closed stream must not end a fit
            if self._display and self.elapsed >= self._display.silence:
                news, self._news = self._news, []
                for line in news:
                    self._display.write(line)
                self._display.show(self.status())

    @contextmanager
    def _shown(self) -> Iterator[None]:
        if not self._display:
            yield
            return
        ended = threading.Event()

        def tick() -> None:
            while not ended.wait(_TICK):
                self.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        try:
            self.refresh()
            with suppress(RuntimeError):  # no more threads are allowed
                ticker.start()
            yield
        finally:
            ended.set()
            if ticker.is_alive():
                ticker.join()
            self.refresh()
            with self._lock, suppress(OSError, ValueError):
                self._display.clear()

    def _add(self, name: str, seconds: float) -> None:
        self._seconds[name] = self._seconds.get(name, 0.0) + seconds
