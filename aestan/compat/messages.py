"""What a CmdStanPy script is told: notes, verdicts and errors, under CmdStanPy's names."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from aestan.common.errors import AestanError, InputError
from aestan.common.wording import PYTHON, Wording, reworded, worded_as
from aestan.output.result import Fit
from aestan.output.summary import summary_text, verdict_line

RENAMED = {"cores": "parallel_chains", "draws": "iter_sampling", "max-depth": "max_treedepth"}
_CMDSTANPY = Wording(
    {**PYTHON.keywords, **RENAMED},
    {
        **{name: text.replace("`fit.", "`fit.aestan.") for name, text in PYTHON.commands.items()},
        "resume --draws": "a larger `iter_sampling`",
    },
)

_noted: set[str] = set()


class RunFailed(AestanError, RuntimeError):
    """Scripts catch a RuntimeError, which CmdStanPy raises for whatever stops Stan."""


class RunRefused(RunFailed, InputError):
    """CmdStanPy takes bad data for a RuntimeError, and a bad argument for a ValueError."""


class TimedOut(AestanError, TimeoutError):
    """CmdStanPy's error for a `timeout`. `fit` has the draws so far, if there are any."""

    fit: Any = None


class Unsupported(AestanError, NotImplementedError):
    """The message says what to use."""


def warnings_of(fit: Fit) -> list[str]:
    with worded_as(_CMDSTANPY):
        return fit.warnings


def summary_of(fit: Fit) -> str:
    with worded_as(_CMDSTANPY):
        return summary_text(fit._record, None)


@contextmanager
def as_cmdstanpy() -> Iterator[None]:
    """Warnings and errors get its keywords, and errors its types."""
    with worded_as(_CMDSTANPY):
        try:
            yield
        except AestanError as error:
            if isinstance(error, RunFailed | TimedOut | Unsupported | TypeError):
                raise
            kind = RunRefused if isinstance(error, InputError) else RunFailed
            raise kind(reworded(str(error))) from None


def note(text: str) -> None:
    """Once in a process. It is no warning, since the draws are as good as ever."""
    if text not in _noted:
        _noted.add(text)
        logging.getLogger("aestan").warning("Note: %s", text)


def note_ignored(reasons: Mapping[str, str]) -> None:
    """One line for each reason, and no argument twice in a process."""
    fresh = {name: why for name, why in reasons.items() if name not in _noted}
    _noted.update(fresh)
    for why in dict.fromkeys(fresh.values()):
        names = ", ".join(f"`{name}`" for name in fresh if fresh[name] == why)
        note(f"aestan ignores {names}: {why}.")


def say_if_unusable(fit: Fit, model: str) -> None:
    """Beside the warnings, since many scripts filter those out and none checks `ok`."""
    if not fit.ok or fit.approximate:
        cause = warnings_of(fit)[0]
        print(f"aestan, on {model}: {verdict_line(fit._record)} {cause}", file=sys.stderr)
