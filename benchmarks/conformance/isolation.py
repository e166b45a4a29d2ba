"""A comparison in a process of its own, since a wrong program may loop for ever or crash."""

import multiprocessing
import resource
from collections.abc import Callable

from aestan.engines.stanli_library import library

_SECONDS, _BYTES = 2, 2**31


def isolated(verdict: Callable[[], str]) -> str:
    def run() -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (_SECONDS, _SECONDS))
        resource.setrlimit(resource.RLIMIT_DATA, (_BYTES, _BYTES))
        sender.send(verdict())

    library()  # loaded once, for all children
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    sender.close()
    try:
        return str(receiver.recv())
    except EOFError:
        return "differs: it crashed or did not end"
    finally:
        child.join()
