"""The time of each stage, and a bar for it where someone is watching."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    def __init__(self, quiet: bool, seconds: dict[str, float] | None = None) -> None:
        self.seconds = dict(seconds or {})
        self._quiet = quiet
        self._visible = not quiet and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.compile_seconds: Callable[[], float] = lambda: 0.0
        self._compiled = 0.0

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Yields a function that counts draws. C++ compiles are timed apart from any stage."""
        began = time.perf_counter()
        try:
            if self._visible:
                with _bar(name, total) as advance:
                    yield advance
            else:
                yield lambda _: None
        finally:
            compiling = self.compile_seconds() - self._compiled
            self._compiled += compiling
            self._add(name, time.perf_counter() - began - compiling)
            if compiling:
                self._add("compile", compiling)

    def say(self, message: str) -> None:
        if not self._quiet:
            print("\n" * self._visible + message, file=sys.stderr, flush=True)

    def _add(self, name: str, seconds: float) -> None:
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds


@contextmanager
def _bar(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    from tqdm import tqdm

    layout = "{desc:<11}{bar:30} {n}/{total} draws [{elapsed}<{remaining}]"
    done = threading.Event()
    with tqdm(
        desc=name, total=total, bar_format=layout if total else "{desc:<11}[{elapsed}]"
    ) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield lambda draws: bar.update(draws) and None
        finally:
            done.set()
            ticker.join()
