"""Choosing Keras's backend before it is imported, and importing it early."""

import json
import os
import threading
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path


def choose_backend() -> None:
    """JAX, unless the user has chosen another backend."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if os.environ.get("KERAS_BACKEND"):
        return
    settings = Path(os.environ.get("KERAS_HOME", "~/.keras")).expanduser() / "keras.json"
    with suppress(OSError, ValueError, LookupError, TypeError):
        # Keras itself writes "tensorflow" here, installed or not.
        if find_spec(json.loads(settings.read_text())["backend"]):
            return
    os.environ["KERAS_BACKEND"] = "jax"


def import_in_background() -> None:
    """Stan samples outside the interpreter lock, so the seconds of this import can overlap it."""

    def load() -> None:
        with suppress(Exception):  # the import that needs Keras reports the failure
            import_module("aestan.autoencoder.keras_models")

    threading.Thread(target=load, daemon=True).start()
