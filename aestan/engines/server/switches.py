"""The conditions under which stanli loads a program: its switches, and a limit on memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def switched(switches: tuple[str, ...]) -> Iterator[None]:
    """stanli reads its switches from the environment. Of two for one name, the later holds."""
    wanted = dict(f"STANLI_{switch}".split("=") for switch in switches)
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def within(spare_bytes: int | None) -> Iterator[None]:
    """Allocations fail once they pass this much. Only Linux enforces that, so elsewhere all do."""
    if spare_bytes is None:
        yield
        return
    if sys.platform != "linux":
        raise MemoryError
    import resource

    import psutil

    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    limit = psutil.Process().memory_info().data + spare_bytes
    resource.setrlimit(resource.RLIMIT_DATA, (limit if soft < 0 else min(limit, soft), hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
