"""Saving a run as it goes, beside its output file."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aestan.storage.files import checkpoint_path, write_atomically, write_or_rescue
from aestan.storage.netcdf import to_bytes
from aestan.storage.record import Record

_FIRST_SECONDS = 1.0
_SECONDS = 5.0
_LONGEST_SECONDS = 30.0


class Checkpoints:
    """With no output file, nothing is saved."""

    def __init__(self, output: Path | None, notes: list[str]) -> None:
        self.output, self._notes = output, notes
        self._due = time.monotonic() + _FIRST_SECONDS
        self.latest: Path | None = None

    def offer(self, snapshot: Callable[[], Record], *, now: bool = False) -> None:
        """Save if it is time."""
        began = time.monotonic()
        if self.output is None or (began < self._due and not now):
            return
        try:
            write_atomically(checkpoint_path(self.output), to_bytes(snapshot()))
            self.latest = checkpoint_path(self.output)
        except OSError as error:
            note = f"A checkpoint could not be written: {error.strerror}."
            if note not in self._notes:
                self._notes.append(note)
        ended = time.monotonic()
        self._due = ended + min(_LONGEST_SECONDS, max(_SECONDS, 100 * (ended - began)))

    def save(self, record: Record, *, replaces: bool) -> Path | None:
        """Unless it `replaces` one, a record goes beside an earlier output file, not over it."""
        if self.output is None:
            return None
        checkpoint = checkpoint_path(self.output)
        path = self.output if replaces or not self.output.exists() else checkpoint
        write_or_rescue(path, to_bytes(record))
        if path != checkpoint:
            with suppress(OSError):
                checkpoint.unlink()
        return path
