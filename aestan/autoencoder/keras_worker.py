"""Keras's process: it loads Keras, and runs the functions of `keras_training.py` on request."""

import gc
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs

from aestan.common.workers import serve

# Keras imports these wherever they are installed, which takes longer than Keras and JAX do.
_UNUSED = (
    *("IPython", "PIL", "matplotlib", "pandas", "requests", "scipy.signal", "sklearn"),
    *("tensorflow", "torch"),
)
# Keras and JAX insist on these, for attention on TPUs and for sparse solves.
_NEVER_CALLED = (
    "jax.experimental.pallas.ops.tpu.splash_attention",
    "jax.experimental.sparse.linalg",
)
_PRECISION = ("JAX_ENABLE_X64", "JAX_DEFAULT_MATMUL_PRECISION")


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> ModuleType:
        if name.startswith("__"):
            raise AttributeError(name)
        return _StandIn(f"{self.__name__}.{name}")


def main() -> None:
    import_module("aestan.autoencoder.network")  # or unpickling would race with Keras's imports
    serve(_caller)


def _caller() -> Callable[[Any], object]:
    training = load_keras()
    return lambda request: getattr(training, request[0])(*request[1])


def load_keras() -> ModuleType:
    backend = _backend()
    # The user's other settings, such as `floatx` or a cap on steps, would change what is learned.
    for name in [name for name in os.environ if name.startswith("KERAS_") or name in _PRECISION]:
        del os.environ[name]
    os.environ.update(KERAS_BACKEND=backend, KERAS_HOME=os.devnull)  # which has no keras.json
    if backend == "jax":
        sys.modules.update(dict.fromkeys(_UNUSED))  # type: ignore[arg-type]
        sys.modules.update({name: _StandIn(name) for name in _NEVER_CALLED})
    cache = Path(os.environ.get("AESTAN_CACHE") or platformdirs.user_cache_dir("aestan"))
    defaults = {
        "TF_CPP_MIN_LOG_LEVEL": "3",
        "JAX_PLATFORMS": "cpu",  # a GPU takes longer to start than these models do to train
        # Where JAX cannot read or write this folder, it warns and compiles.
        "JAX_COMPILATION_CACHE_DIR": str(cache.absolute() / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    gc.disable()  # the imports make many objects and little garbage
    training = import_module("aestan.autoencoder.keras_training")
    gc.freeze()
    gc.enable()
    return training


def _backend() -> str:
    """JAX, unless the user has chosen another backend that can train."""
    chosen = os.environ.get("KERAS_BACKEND")
    settings = Path(os.environ.get("KERAS_HOME", "~/.keras")).expanduser() / "keras.json"
    with suppress(OSError, ValueError, LookupError, TypeError):
        # Keras itself writes "tensorflow" here, installed or not.
        if not chosen and find_spec(saved := json.loads(settings.read_text())["backend"]):
            chosen = saved
    return chosen if chosen and chosen not in ("numpy", "openvino") else "jax"
