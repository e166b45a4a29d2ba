"""The models that this process holds, and the requests that it answers."""

from typing import Any

import stanli

from aestan.common.arrays import at_most
from aestan.common.workers import serve
from aestan.engines.base import NativeError
from aestan.engines.server import library
from aestan.engines.server.runner import CompiledRunner, Runner, StanliRunner
from aestan.engines.server.switches import switched

_runners: dict[int, Runner] = {}


def main() -> None:
    serve(lambda: _answer)


def _answer(request: tuple[str, tuple[Any, ...], int, list[int]]) -> tuple[Any, list[str]]:
    """The result or the error, and what the program printed meanwhile."""
    action, arguments, cores, unused = request
    for key in unused:
        del _runners[key]
    library.printed.clear()
    try:
        with at_most(cores):
            return _ACTIONS[action](*arguments), library.printed
    except NativeError as error:
        return MemoryError() if "bad_alloc" in str(error) else error, library.printed
    except MemoryError:
        return MemoryError(), library.printed


def _load(key: int, engine: str, *recipe: Any) -> None:
    _runners[key] = {"embedded": StanliRunner, "cmdstan": CompiledRunner}[engine](*recipe)


def _call(key: int, method: str, *arguments: Any) -> Any:
    with switched(_runners[key].switches):  # a call may load a bridge
        return getattr(_runners[key], method)(*arguments)


_ACTIONS: dict[str, Any] = {
    "version": lambda: stanli.__version__,
    "compile": library.compiled,
    "load": _load,
    "call": _call,
}
