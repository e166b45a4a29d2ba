"""Messages are written with the command's options. Other callers get their own names for them."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from aestan.common.errors import AestanError
from aestan.common.settings import AUTOENCODERS, ENGINES, METHODS

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")  # not that of `arrays`, since the command must load NumPy later

# Only these are reworded, since a message may quote another program's options.
OPTIONS = (
    *("adapt-delta", "autoencoder", "chains", "cores", "data", "draws", "engine", "ess", "inits"),
    *("latent", "like", "log-likelihood", "max-depth", "max-time", "method", "model"),
    *("observed-data", "output", "posterior-predictive", "quiet", "scheduler", "seed"),
    *("stan-output", "thin", "threads-per-chain", "var", "volume-correction", "warmup"),
)
_CHOICES = "|".join(METHODS + AUTOENCODERS + ENGINES)
_OPTION = re.compile(
    rf"""
    (?<![^\s(]) (?P<quote>`)?
    --(?P<negation>no-)? (?P<name>{"|".join(OPTIONS)}) (?![\w/=-]|\.\w)
    (?: [ ] (?: (?P<number>\d+(?:\.\d+)?) | (?P<word>{_CHOICES}) ) \b )?
    (?(quote)`)
    """,
    re.VERBOSE,
)
_COMMAND_OR_OPTION = re.compile(rf"`aestan[ ](?P<command>[^`]+)` | {_OPTION.pattern}", re.VERBOSE)


@dataclass(frozen=True)
class Wording:
    keywords: Mapping[str, str]  # by option, where more differs than underscores for dashes
    commands: Mapping[str, str]  # what to write for these, as in "explain"


PYTHON = Wording(
    {"var": "vars"},
    {
        "fit": "`aestan.fit`",
        "resume": "`aestan.resume`",
        "generate": "`aestan.generate_quantities`",
        "explain": "`fit.explain()`",
        "summary": "`fit.warnings`",
    },
)

# The command sets this to None.
wording: ContextVar[Wording | None] = ContextVar("wording", default=PYTHON)


@contextmanager
def worded_as(chosen: Wording | None) -> Iterator[None]:
    token = wording.set(chosen)
    try:
        yield
    finally:
        wording.reset(token)


def reworded(text: str, **keywords: str) -> str:
    """The text as today's caller would write its options. `keywords` are further names."""
    if not (current := wording.get()):
        return text

    def replacement(found: re.Match[str]) -> str:
        if not (command := found["command"]):
            return f"`{_keyword(found, {**current.keywords, **keywords})}`"
        if command in current.commands or not command.startswith("resume "):
            return current.commands.get(command, found[0])
        given = (_keyword(option, {}) for option in _OPTION.finditer(command))
        arguments = (one if "=" in one else f"{one}=..." for one in given)
        return f"`aestan.resume(fit, {', '.join(arguments)})`"

    return _COMMAND_OR_OPTION.sub(replacement, text)


def _keyword(option: re.Match[str], keywords: Mapping[str, str]) -> str:
    name = keywords.get(option["name"], option["name"].replace("-", "_"))
    if option["negation"]:
        return f"{name}=False"
    if option["word"]:
        return f'{name}="{option["word"]}"'
    return f"{name}={option['number']}" if option["number"] else name


def rewords_errors(
    **keywords: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Decorate a public function. `keywords` are its own names for options, by option."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(function)
        def reworder(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            try:
                return function(*arguments, **options)
            except AestanError as error:
                error.args = (reworded(str(error), **keywords),)
                raise
            except KeyboardInterrupt as stop:
                stop.__notes__ = [reworded(note) for note in getattr(stop, "__notes__", [])]
                raise

        return reworder

    return decorate


def first_few(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + " and others" * (len(names) > most)
