"""Saving a run as it goes, beside its output file."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from aestan.common.journal import Journal
from aestan.common.progress import Progress
from aestan.storage.files import checkpoint_path, journal_path, write_atomically, write_or_rescue
from aestan.storage.netcdf import to_bytes
from aestan.storage.record import Record

_FIRST_SECONDS = 1.0
_SECONDS = 5.0
_LONGEST_SECONDS = 30.0


class Checkpoints:
    """With no output file, nothing is saved."""

    def __init__(
        self, output: Path | None, record: Record, progress: Progress, printed: list[str]
    ) -> None:
        self.output, self._progress, self._printed = output, progress, printed
        self._due = time.monotonic() + _FIRST_SECONDS
        self.latest: Path | None = None
        self.record = record
        self.salvage: Callable[[Record], Record] = lambda record: record
        self.journal = Journal(output and journal_path(output), self._write_if_due)

    def keep(
        self, record: Record, salvage: Callable[[Record], Record] = lambda record: record
    ) -> None:
        """Note how far the run is, and save if it is time. `salvage` corrects its pending draws."""
        self.record, self.salvage = record, salvage
        self._write_if_due()

    def stamped(self, record: Record, *, complete: bool = False) -> Record:
        """With the times so far. A complete run sheds what only its stages needed."""
        seconds, printed = dict(self._progress.seconds), list(self._printed)
        account = replace(record.account, complete=complete, seconds=seconds, printed=printed)
        record = replace(record, account=account)
        # Earlier chains are followed up only once a run passes, which `resume` may yet bring about.
        stays = record.state.stays if record.verdict.failures else ()
        return (
            record.at(presampled=None, stays=stays, set_aside=None)
            if record.is_complete
            else record
        )

    def write(self) -> None:
        began, notes = time.monotonic(), self.record.account.notes
        if self.output is None:
            return
        try:
            write_atomically(checkpoint_path(self.output), to_bytes(self.stamped(self.record)))
            self.latest = checkpoint_path(self.output)
            self._drop_journal(self.record)
        except (OSError, MemoryError) as error:
            note = f"A checkpoint could not be written: {getattr(error, 'strerror', 'no memory')}."
            if note not in notes:
                notes.append(note)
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
        self._drop_journal(record)
        return path

    def discard(self) -> None:
        """Remove what this run has written, since it could only fail in the same way again."""
        self.journal.discard()
        if self.latest:
            with suppress(OSError):
                self.latest.unlink()

    def _write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def _drop_journal(self, saved: Record) -> None:
        if saved.state.has_begun and not saved.learning_is_unfinished:
            self.journal.discard()
