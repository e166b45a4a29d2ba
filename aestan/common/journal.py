"""A file of Stan's answers during learning, so that a stopped run need not compute them again.

Learning is deterministic. A resumed run therefore asks the same questions in the same order, reads
the answers, and reaches the very state in which it stopped. No learner has to save anything.
The first question that differs discards the rest, so a stale or damaged journal only costs time.
"""

import hashlib
import io
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array

Compute = Callable[[], Sequence[Array]]

_HEADER = struct.Struct("<20sQI")  # the question's digest; the answer's length and CRC-32
_MOST_BYTES = 2**28  # beyond this size, answers that are `bulky` are left out

_current = ContextVar["Journal | None"]("journal", default=None)


def recalled(question: Sequence[object], compute: Compute, *, bulky: bool) -> Sequence[Array]:
    """The arrays that `compute` gives, from the journal if one is open and has them.

    An answer is `bulky` if it is large for the work that it took, as a batch of gradients is.
    """
    journal = _current.get()
    return journal.answer(question, compute, bulky) if journal else compute()


class Journal:
    """`before_work` is called whenever Stan is about to compute something new."""

    def __init__(self, path: Path | None, before_work: Callable[[], None]) -> None:
        self._path, self._before_work = path, before_work
        self._position = 0
        self._subject = ""

    @contextmanager
    def opened(self, subject: str) -> Iterator[None]:
        """`subject` names all that the answers depend on, apart from the questions."""
        self._subject = subject
        token = _current.set(self if self._path else None)
        try:
            yield
        finally:
            _current.reset(token)

    def answer(self, question: Sequence[object], compute: Compute, bulky: bool) -> Sequence[Array]:
        digest = _digest([self._subject, *question])
        if (stored := self._read(digest)) is not None:
            return stored or compute()
        self._before_work()
        try:
            arrays = compute()
        except Exception:
            self._append(digest, ())  # an empty entry keeps the later ones in step
            raise
        size = self._position + sum(array.nbytes for array in arrays)
        self._append(digest, () if bulky and size > _MOST_BYTES else arrays)
        return arrays

    def discard(self) -> None:
        self._position = 0
        if self._path:
            with suppress(OSError):
                self._path.unlink()

    def _read(self, digest: bytes) -> list[Array] | None:
        """The next entry's arrays, if it is whole and answers this question."""
        if not self._path:
            return None
        with suppress(OSError, struct.error), self._path.open("rb") as file:
            file.seek(self._position)
            asked, length, checksum = _HEADER.unpack(file.read(_HEADER.size))
            if asked != digest or length > self._path.stat().st_size:
                return None
            if zlib.crc32(content := file.read(length)) != checksum:
                return None
            self._position, buffer, arrays = file.tell(), io.BytesIO(content), []
            while buffer.tell() < length:
                arrays.append(np.load(buffer, allow_pickle=False))
            return arrays
        return None

    def _append(self, digest: bytes, arrays: Sequence[Array]) -> None:
        if not self._path:
            return
        buffer = io.BytesIO()
        for array in arrays:
            np.save(buffer, array, allow_pickle=False)
        content = buffer.getbuffer()
        try:
            with self._path.open("ab") as file:
                file.truncate(self._position)
                file.write(_HEADER.pack(digest, len(content), zlib.crc32(content)))
                file.write(content)
        except OSError:  # on a full disk, the draws need the room more
            self.discard()
            self._path = None
        else:
            self._position += _HEADER.size + len(content)


def _digest(parts: Sequence[object]) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode() + part.tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.digest()
