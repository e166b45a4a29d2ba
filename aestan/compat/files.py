"""A fit's Stan CSV files, which exist only once a script asks for them."""

import itertools
import os
import shutil
import tempfile
import weakref
from pathlib import Path

from aestan.common.errors import InputError
from aestan.output.export import write_draws
from aestan.storage.record import Record

Folder = str | os.PathLike[str]


class CsvFiles:
    def __init__(self, record: Record, stem: str) -> None:
        self._record, self._stem = record, stem
        self._paths: list[Path] = []
        self._is_temporary = False

    def listed(self, ending: str) -> list[str]:
        if not (self._paths and all(path.exists() for path in self._paths)):
            folder = tempfile.mkdtemp(prefix="aestan-")
            weakref.finalize(self, _remove, folder, os.getpid())
            self.save(folder)
            self._is_temporary = True
        return [str(path) for path in self._paths if path.name.endswith(ending)]

    def save(self, folder: Folder) -> None:
        """No file is replaced: fits of the same second get a number."""
        place = made(folder)
        taken = {path.name for path in place.iterdir()}
        if self._paths and self._paths[0].parent == place and self._paths[0].name in taken:
            return
        stems = itertools.chain([self._stem], (f"{self._stem}-{n}" for n in itertools.count(2)))
        stem = next(own for own in stems if not any(n.startswith(f"{own}_") for n in taken))
        self._paths, self._is_temporary = write_draws(self._record, place, stem), False

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | ({"_paths": []} if self._is_temporary else {})


def made(folder: Folder) -> Path:
    """The folder, known to take files. That is asked before a run too, so that none is lost."""
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"Cannot write in {path}: {error.strerror}. Choose another.") from None
    return path


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
