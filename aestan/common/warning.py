"""Issuing an AestanWarning at the caller's own line, however deep in the package it arises."""

import inspect
import warnings

from aestan.common.errors import AestanWarning
from aestan.common.wording import reworded


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "aestan":
        frame, level = frame.f_back, level + 1
    warnings.warn(reworded(message), AestanWarning, stacklevel=level)
