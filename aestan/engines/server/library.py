"""stanli's C library.

stanli's Python layer drops the unconstrained draws, cannot run generated quantities on given points
and encodes the data anew for each model. So aestan calls the library underneath, through stanli's
own ctypes declarations, and pyproject.toml pins the minor version.

Only the thread that imports stanli gets an autodiff tape. On any other, loading a model or taking a
gradient can crash the process, except through a `Bridge`.
"""

import base64
import ctypes
import re
from typing import Any

import stanli

from aestan.engines.base import NativeError, remember_printed

_POINTER = ctypes.c_void_p
_BRIDGESTAN = {
    "bs_param_unc_num": (ctypes.c_int, _POINTER),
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
_INTERNAL_LENGTH, _SIZE = b"\x04\x01\x08\0\0\0FnLength", b"\x04\x00\x04\0\0\0size"

printed: list[str] = []


@ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_size_t)
def _on_print(text: int, length: int) -> None:
    remember_printed(printed, ctypes.string_at(text, length).decode(errors="replace"))


def as_bridgestan(loaded: Any, others: dict[str, Any]) -> Any:
    """Declare a library's BridgeStan functions and these others, and listen to what it prints."""
    for name, (result, *arguments) in (_BRIDGESTAN | others).items():
        getattr(loaded, name).restype, getattr(loaded, name).argtypes = result, arguments
    loaded.bs_set_print_callback(_on_print, None)
    return loaded


c = as_bridgestan(stanli._lib, {"stanli_wa_seed": (None, _POINTER, ctypes.c_uint32)})

# Prototypes that take addresses are several times cheaper per call than NumPy's pointers.
evaluate = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 4)(("stanli_grad", c))
write_row = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 3)(("stanli_wa_row", c))
constrain = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 3)(("stanli_constrain", c))


def compiled(text: str, fast_math: bool) -> bytes:
    """stanc's intermediate form of a program without includes."""
    try:
        mir = stanli.stan_to_mir(text, fast_math=fast_math).encode()
    except RuntimeError as error:
        raise NativeError(str(error)) from None
    version, _, encoded = mir.partition(b":")
    return version + b":" + base64.b64encode(_mended(base64.b64decode(encoded)))


def _mended(mir: bytes) -> bytes:
    """Two changes that no Stan text can say.

    Each call of an `_lp` function is marked as unnormalised. stanli would keep the constants of
    each `~` inside. Under a test of a parameter they are not constant, and Stan drops them.

    `for (v in vectors)` gets its length from `size`. stanli would count the vectors' elements.
    """
    return _LP_CALL.sub(b"\\1\x01", mir).replace(_INTERNAL_LENGTH, _SIZE)
