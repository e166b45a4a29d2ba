"""CPU time that counts the embedded engine's process, and Keras's."""

import ctypes
import resource
import time
from contextlib import suppress

import psutil

_LIBC = ctypes.CDLL(None)


def cpu_seconds() -> float:
    """Of this process and its children, whether they still run or not. It needs Linux."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    total = time.process_time() + ended.ru_utime + ended.ru_stime
    for child in psutil.Process().children():
        clock = ctypes.c_int()
        if not _LIBC.clock_getcpuclockid(child.pid, ctypes.byref(clock)):
            with suppress(OSError):
                total += time.clock_gettime(clock.value)
    return total
