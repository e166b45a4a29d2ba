"""The one place that turns a user's file into bytes, and bytes into text."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from aestan.common.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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

    A legacy code page need not be guessed: in Stan programs and data, anything beyond ASCII can
    stand only in comments and strings, which do not change the posterior.
    """
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"{name} is not whole {encoding} text. Save it as UTF-8.") from None
        text = _legacy(content.removeprefix(codecs.BOM_UTF8))
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Check the path, or save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _legacy(content: bytes) -> str:
    """In East Asian code pages a character's second byte can be that of a backslash."""
    if re.search(rb"[\x81-\xfe]\\", content):
        for encoding in ("cp932", "gbk", "cp950"):
            with suppress(UnicodeDecodeError):
                return content.decode(encoding)
    return content.decode("cp1252", errors="replace")
