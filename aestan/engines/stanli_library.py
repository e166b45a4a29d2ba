"""Loading stanli's C library, on a thread that may use it.

stanli's Python layer drops the unconstrained draws, cannot run generated quantities on given points
and encodes the data anew for each model. So aestan calls the library underneath, through stanli's
own ctypes declarations, and pyproject.toml pins the minor version.

Only the thread that loads the library gets an autodiff tape, and on any other some gradients crash
the process. The main thread uses stanli as installed. Other threads, such as Dask's, hand their
calls to one thread with a copy of its own.
"""

import atexit
import ctypes
import importlib
import importlib.util
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from aestan.engines.base import remember_printed

Result = TypeVar("Result")

_POINTER = ctypes.c_void_p
_side_thread = ThreadPoolExecutor(1, "aestan-stanli")
printed: list[str] = []


class StanliError(Exception):
    pass


@ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_size_t)
def _on_print(text: int, length: int) -> None:
    remember_printed(printed, ctypes.string_at(text, length).decode(errors="replace"))


class Library:
    def __init__(self, module: ModuleType, thread: ThreadPoolExecutor | None) -> None:
        self.stanli: Any = module
        self.c = self.stanli._lib
        self._thread = thread
        self.c.stanli_wa_seed.argtypes = [_POINTER, ctypes.c_uint32]
        self.c.stanli_wa_seed.restype = None
        self.c.bs_set_print_callback(_on_print, None)
        # Prototypes that take addresses are several times cheaper per call than NumPy's pointers.
        self.gradient = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 4)(("stanli_grad", self.c))
        row_writer = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 3)
        self.write_row = row_writer(("stanli_wa_row", self.c))
        self.constrain = row_writer(("stanli_constrain", self.c))

    def call(self, work: Callable[[], Result]) -> Result:
        return work() if self._thread is None else self._thread.submit(work).result()


def library() -> Library:
    if threading.current_thread() is threading.main_thread():
        return _installed()
    return _side_thread.submit(_copied).result()


@cache
def _installed() -> Library:
    return Library(importlib.import_module("stanli"), None)


@cache
def _copied() -> Library:
    installed = importlib.util.find_spec("stanli")
    assert installed and installed.origin
    folder = Path(tempfile.mkdtemp(prefix="aestan-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    shutil.copytree(Path(installed.origin).parent, folder, dirs_exist_ok=True)
    spec = importlib.util.spec_from_file_location("_aestan_stanli", folder / "__init__.py")
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if sys.platform != "win32":
        shutil.rmtree(folder)  # it is mapped by now, and a killed worker would leave it behind
    return Library(module, _side_thread)


@lru_cache(maxsize=16)
def compiled(text: str) -> bytes:
    """stanc's intermediate form of a program without includes."""
    loaded = library()
    try:
        return loaded.call(lambda: loaded.stanli.stan_to_mir(text).encode())
    except RuntimeError as error:
        raise StanliError(str(error)) from None
