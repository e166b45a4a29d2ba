"""Keras's process: it answers pickled requests from its standard input until that closes."""

import gc
import json
import os
import pickle
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from queue import SimpleQueue
from types import ModuleType
from typing import Any

import platformdirs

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


def serve() -> None:
    """Any failure ends the process, with its cause as the last line of standard error."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not be taken for an answer
    requests: SimpleQueue[Any] = SimpleQueue()
    try:
        import_module("aestan.autoencoder.network")  # or unpickling would race with the imports
        threading.Thread(target=_listen, args=(requests,), daemon=True).start()
        training = load_keras()
        while True:
            function, arguments = requests.get()
            pickle.dump(getattr(training, function)(*arguments), answers)
            answers.flush()
    except BaseException as error:
        traceback.print_exc()
        print(*f"{type(error).__name__}: {error}".rstrip(". \n").split(), file=sys.stderr)
    finally:
        os._exit(1)


def _listen(requests: SimpleQueue[Any]) -> None:
    """On a thread of its own, so that the parent's death is noticed in the middle of a job."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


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
