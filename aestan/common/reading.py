"""The one place that turns a user's file into bytes, and bytes into text."""

import io
import json
from pathlib import Path

from aestan.common.errors import InputError


def read_bytes(path: Path, limit: int) -> bytes:
    too_large = InputError(f"{path} is over the limit of {limit // 2**20:,} MB. Check the path.")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > limit:
        raise too_large
    return content


def decode(content: bytes, name: str) -> str:
    """Text with \\n line ends.

    An older code page need not be known: in Stan programs and data, anything beyond ASCII can
    stand only in comments and strings, which do not change the posterior.
    """
    text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Check the path, or save it as UTF-8 text.")
    return text.strip("\ufeff\x1a")  # a second mark, or the end of file of DOS
