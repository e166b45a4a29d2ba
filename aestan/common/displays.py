"""Where progress appears: a terminal, a notebook or a log. Each has lasting lines and a status."""

import os
import sys
import textwrap
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TextIO

_BAR = 16  # characters
_INDENT = 7 * " "  # past the time
_WORTH_TELLING = 3.0  # seconds
_LOG_GAPS = 15.0, 600.0  # the least and the most seconds between a log's lines


@dataclass(frozen=True)
class Status:
    elapsed: float
    activity: str
    draws: tuple[int, int] | None = None  # done, and wanted
    left: float = 0.0  # seconds to make those draws; 0 if unknown
    main_run: float = 0.0  # seconds, if it has yet to begin

    def line(self, width: int = 200, marks: str = "") -> str:
        """`marks` are the characters of a full and an empty bar. Times outlast other words."""
        activity, figures = self.activity, ""
        if self.draws:
            done, wanted = self.draws
            figures = f": {done} of {wanted} draws"
            if marks:
                full = _BAR * done // max(wanted, 1)
                figures = f" {marks[0] * full}{marks[1] * (_BAR - full)}{figures[1:]}"
            if self.left >= 1:
                figures += f", about {span(self.left)} left"
        elif self.main_run >= _WORTH_TELLING:
            figures = f"; then about {span(self.main_run)} to sample"
        start = f"{clock(self.elapsed):>5}  "
        if len(activity) > (room := max(width - len(start) - len(figures), 12)):
            activity = activity[: room - 3] + "..."
        return (start + activity + figures)[:width]


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    if minutes < 60:
        return f"{minutes}:{rest:02}"
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def span(seconds: float) -> str:
    """No more precise than a forecast is."""
    if seconds < 20:
        return f"{seconds:.0f} s"
    if seconds < 100:
        return f"{5 * round(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Display(Protocol):
    silence: float  # a run that takes fewer seconds than this shows nothing

    def write(self, line: str) -> None: ...

    def show(self, status: Status) -> None: ...

    def clear(self) -> None:
        """Take the status away, before others print."""


class Terminal:
    silence = 0.0

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._shown = stream, ""
        self._marks = "█░" if "utf" in (stream.encoding or "").lower() else "#-"

    def write(self, line: str) -> None:
        self.clear()
        rows = textwrap.wrap(line, self._width(), subsequent_indent=_INDENT, break_long_words=False)
        print("\n".join(rows), file=self._stream, flush=True)

    def show(self, status: Status) -> None:
        self._replace(status.line(self._width(), self._marks))

    def clear(self) -> None:
        self._replace("")

    def _replace(self, line: str) -> None:
        if line != self._shown:
            padded = line.ljust(min(len(self._shown), self._width()))
            print(f"\r{padded}", end="" if line else "\r", file=self._stream, flush=True)
            self._shown = line

    def _width(self) -> int:
        """A status that reached the last column would wrap, and could not be rewritten."""
        with suppress(OSError, ValueError):
            if (columns := os.get_terminal_size(self._stream.fileno()).columns) > 20:
                return columns - 1
        return 79


class Log:
    silence = _LOG_GAPS[0]

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._due = stream, 0.0

    def write(self, line: str) -> None:
        print(line, file=self._stream, flush=True)

    def show(self, status: Status) -> None:
        if status.elapsed >= self._due:
            least, most = _LOG_GAPS
            self._due = status.elapsed + min(max(least, status.elapsed / 5), most)
            self.write(status.line())

    def clear(self) -> None:
        pass


class Notebook:
    """One output that is updated in place, so a saved notebook keeps only the lines that stay."""

    silence = 1.0

    def __init__(self) -> None:
        self._lines, self._shown = list[str](), ""
        self._output: Any = None

    def write(self, line: str) -> None:
        self._lines.append(line)
        self._update(self._lines)

    def show(self, status: Status) -> None:
        self._update([*self._lines, status.line(marks="█░")])

    def clear(self) -> None:
        self._update(self._lines)

    def _update(self, lines: list[str]) -> None:
        if (text := "\n".join(lines)) == self._shown:
            return
        self._shown = text
        if self._output is None:
            display = sys.modules["IPython.display"].display
            self._output = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._output.update({"text/plain": text}, raw=True)


def display_for_stderr() -> Display | None:
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return None
    if "ipykernel" in type(stream).__module__ and "IPython.display" in sys.modules:
        # Spyder's console is a kernel too, but cannot update an output.
        return Terminal(stream) if "spyder_kernels" in sys.modules else Notebook()
    is_terminal = hasattr(stream, "isatty") and stream.isatty()
    return Terminal(stream) if is_terminal and os.environ.get("TERM") != "dumb" else Log(stream)
