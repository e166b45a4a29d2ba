"""Running a command in a child process, so that a crash in native code can still be explained."""

import faulthandler
import os
import re
import signal
import sys
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from aestan.common.errors import AestanError
from aestan.common.progress import start_command

_STOPS = (signal.SIGINT, signal.SIGTERM)
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL")
_IN_ENGINE = re.compile(r"most recent call first\):\n  File \"[^\n]*stanli[^\n]*\", line")


def continue_in_child() -> None:
    """Returns in the child. The parent ends as the child does, or raises AestanError at a crash.

    Ctrl-C and SIGTERM raise KeyboardInterrupt in the child, whichever of the two is sent them.
    """
    start_command()
    for stop in _STOPS:
        signal.signal(stop, signal.default_int_handler)
    if sys.platform == "win32":
        return
    # Held back until each process has its handlers.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [*_STOPS, signal.SIGUSR1])
    try:
        (hears, tells), (lifeline, held) = os.pipe(), os.pipe()
        child = os.fork()
    except OSError:  # no more processes are allowed, and the command can do without
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return
    for end in (tells, lifeline) if child else (hears, held):
        os.close(end)
    if child:
        for stop in _STOPS:
            signal.signal(stop, lambda *_: os.kill(child, signal.SIGUSR1))
    else:
        _count_interrupts()
        _report_to(tells)
        threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if child:
        _outlive(child, hears)


def _count_interrupts() -> None:
    """A terminal signals both processes. The second copy must not cut short the saving of draws."""
    counts = Counter[str]()

    def handle(number: int, _: object) -> None:
        before = max(counts.values(), default=0)
        counts["forwarded" if number == signal.SIGUSR1 else "direct"] += 1
        if max(counts.values()) > before:
            raise KeyboardInterrupt

    for stop in (*_STOPS, signal.SIGUSR1):
        signal.signal(stop, handle)


def _report_to(pipe: int) -> None:
    """Send each checkpoint's path between zero bytes, and at a crash every thread's stack."""

    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "os.rename" and (path := os.fsencode(arguments[1])).endswith(b".partial"):
            with suppress(OSError):
                os.write(pipe, b"\0" + path + b"\0")

    sys.addaudithook(hear)
    faulthandler.enable(pipe)


def _end_with_parent(lifeline: int) -> None:
    """The pipe closes however the parent dies, even by SIGKILL."""
    os.read(lifeline, 1)
    os.kill(os.getpid(), signal.SIGKILL)


def _outlive(child: int, pipe: int) -> None:
    with open(pipe, "rb") as reports:
        *earlier, stacks = map(os.fsdecode, reports.read().split(b"\0"))
    for stop in _STOPS:  # the child's number is about to be free for another process
        signal.signal(stop, signal.SIG_IGN)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status >= 0:
        os._exit(status)
    if -status not in [signal.Signals[name].value for name in _CRASHES]:
        with suppress(OSError):  # SIGKILL has no handler to reset
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
        os._exit(128 - status)
    if os.environ.get("AESTAN_DEBUG"):
        print(stacks, file=sys.stderr)
    raise AestanError(_account(signal.Signals(-status), stacks, earlier[-1] if earlier else None))


def _account(crash: signal.Signals, stacks: str, checkpoint: str | None) -> str:
    what = f"crashed with {crash.name} ({signal.strsignal(crash)})."
    kept = "It wrote no checkpoint, and earlier files are unchanged."
    if checkpoint and Path(checkpoint).exists():
        kept = f"The run up to its last checkpoint is in {checkpoint}, for `aestan resume`."
    elif checkpoint:
        kept = "The fit had been saved by then."
    # The stack of the thread that crashed, unless that is one of the sampler's own.
    if _IN_ENGINE.search(stacks.rpartition("Current thread")[2]):
        return (
            f"The embedded engine, stanli, {what} {kept}\n"
            "If it crashes again, fit with --engine cmdstan or another --seed, and check that no "
            "function calls itself without end."
        )
    return f"aestan {what} {kept}\nRun it again with AESTAN_DEBUG=1, and report what it prints."
