"""Loading stanli's C library, on a thread that may use it.

stanli's Python layer drops the unconstrained draws, cannot run generated quantities on given points
and encodes the data anew for each model. So aestan calls the library underneath, through stanli's
own ctypes declarations, and pyproject.toml pins the minor version.

Only the thread that loads the library gets an autodiff tape, and on any other, loading a model or
taking a gradient can crash the process. So stanli is used as installed only by a main thread that
was the first to import it. All others hand their calls to one thread with a copy of its own.
"""

import atexit
import base64
import ctypes
import importlib
import importlib.util
import os
import re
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
_BRIDGE = {
    "bs_model_construct": (_POINTER, ctypes.c_char_p, ctypes.c_uint, _POINTER),
    "bs_rng_construct": (_POINTER, ctypes.c_uint, _POINTER),
    "bs_log_density": (ctypes.c_int, _POINTER, *[ctypes.c_bool] * 2, *[_POINTER] * 3),
    "bs_log_density_gradient": (ctypes.c_int, _POINTER, *[ctypes.c_bool] * 2, *[_POINTER] * 4),
    "bs_param_constrain": (ctypes.c_int, _POINTER, *[ctypes.c_bool] * 2, *[_POINTER] * 4),
    **dict.fromkeys(
        ("bs_model_destruct", "bs_rng_destruct", "bs_free_error_msg"), (None, _POINTER)
    ),
}
# In stanli's binary form: a call, of a user's function, its name's length, its name, and the flag.
_LP_CALL = re.compile(rb"(\x04\x02..\x00\x00\w+_lp)\x00", re.S)
_side_thread = ThreadPoolExecutor(1, "aestan-stanli")
_this_thread = threading.local()  # like the tape, it outlives a fork on the forking thread alone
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
        for name, (result, *arguments) in _BRIDGE.items():
            getattr(self.c, name).restype, getattr(self.c, name).argtypes = result, arguments
        self.c.bs_set_print_callback(_on_print, None)
        # Prototypes that take addresses are several times cheaper per call than NumPy's pointers.
        self.gradient = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 4)(("stanli_grad", self.c))
        row_writer = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 3)
        self.write_row = row_writer(("stanli_wa_row", self.c))
        self.constrain = row_writer(("stanli_constrain", self.c))

    @property
    def serves_this_thread(self) -> bool:
        return self._thread is not None or hasattr(_this_thread, "library")

    def call(self, work: Callable[[], Result]) -> Result:
        return work() if self._thread is None else self._thread.submit(work).result()


def library() -> Library:
    if "stanli" not in sys.modules and threading.current_thread() is threading.main_thread():
        _this_thread.library = Library(importlib.import_module("stanli"), None)
    return getattr(_this_thread, "library", None) or _side_thread.submit(_copied).result()


def _after_fork() -> None:
    """The child has none of the parent's other threads."""
    global _side_thread
    _side_thread = ThreadPoolExecutor(1, "aestan-stanli")
    _copied.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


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
def compiled(text: str, *, fast_math: bool = False) -> bytes:
    """stanc's intermediate form of a program without includes."""
    loaded = library()
    try:
        mir = loaded.call(lambda: loaded.stanli.stan_to_mir(text, fast_math=fast_math).encode())
    except RuntimeError as error:
        raise StanliError(str(error)) from None
    return _dropping_constants(mir) if "_lp" in text else mir


def _dropping_constants(mir: bytes) -> bytes:
    """Mark each call of an `_lp` function as unnormalised, which no Stan text can say.

    stanli would keep the constants of each `~` inside. Under a test of a parameter they are not
    constant, and Stan drops them.
    """
    version, _, encoded = mir.partition(b":")
    marked = _LP_CALL.sub(b"\\1\x01", base64.b64decode(encoded))
    return version + b":" + base64.b64encode(marked)
