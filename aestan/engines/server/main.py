"""The models that this process holds, and the requests that it answers."""

from typing import Any

import stanli

from aestan.common.arrays import at_most
from aestan.common.workers import serve
from aestan.engines.base import Mode, StanliError
from aestan.engines.server import library
from aestan.engines.server.runner import Runner
from aestan.engines.server.switches import switched, within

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
    except StanliError as error:
        return MemoryError() if "bad_alloc" in str(error) else error, library.printed
    except MemoryError:
        return MemoryError(), library.printed


def _load(key: int, mir: bytes, data: bytes, seed: int, mode: Mode) -> None:
    with switched(mode.switches), within(mode.spare_bytes):
        _runners[key] = Runner(mir, data, seed, mode)


def _call(key: int, method: str, *arguments: Any) -> Any:
    with switched(_runners[key].mode.switches):  # a call may load a bridge
        return getattr(_runners[key], method)(*arguments)


_ACTIONS: dict[str, Any] = {
    "version": lambda: stanli.__version__,
    "compile": library.compiled,
    "load": _load,
    "call": _call,
}
