"""Issuing an AestanWarning at the caller's own line, however deep in the package it arises."""

import inspect
import warnings
from collections.abc import Callable
from contextvars import ContextVar

from aestan.common.errors import AestanWarning

# A front end whose options have other names rewords the remedies.
wording: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "aestan":
        frame, level = frame.f_back, level + 1
    warnings.warn(wording.get()(message), AestanWarning, stacklevel=level)
