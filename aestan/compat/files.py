"""A fit's Stan CSV files, which exist only once a script asks for them."""

import itertools
import os
import shutil
import tempfile
import weakref
from pathlib import Path

from aestan.common.errors import AestanError, InputError
from aestan.common.wording import rewords_errors
from aestan.output.export import write_draws
from aestan.storage.record import Record

Folder = str | os.PathLike[str]


class CsvFiles:
    def __init__(self, record: Record, stem: str, chain_ids: list[int]) -> None:
        self._record, self._stem, self._chain_ids = record, stem, chain_ids
        self._paths: list[Path] = []
        self._is_temporary = False

    def listed(self, ending: str) -> list[str]:
        if not (self._paths and all(path.exists() for path in self._paths)):
            folder = tempfile.mkdtemp(prefix="aestan-")
            weakref.finalize(self, _remove, folder, os.getpid())
            self.save(folder)
            self._is_temporary = True
        return [str(path) for path in self._paths if path.name.endswith(ending)]

    @rewords_errors(output="dir")
    def save(self, folder: Folder) -> None:
        """No file is replaced: where another fit has one of our names, the stem gets a number."""
        place = made(folder)
        if self._paths and self._paths[0].parent == place and self._paths[0].exists():
            return
        for number in itertools.count(1):
            stem = f"{self._stem}-{number}" if number > 1 else self._stem
            tables = [place / f"{stem}_{chain_id}.csv" for chain_id in self._chain_ids]
            if _claim(tables):
                break
        try:
            self._paths = write_draws(self._record, place, stem, self._chain_ids)
        except BaseException:
            _release(tables)
            raise
        self._is_temporary = False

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


def _claim(paths: list[Path]) -> bool:
    """Create all of these files, or none. Of jobs that try at once, only one can create a file."""
    for at, path in enumerate(paths):
        try:
            path.touch(exist_ok=False)
        except OSError as error:
            _release(paths[:at])
            if isinstance(error, FileExistsError):
                return False
            raise AestanError(f"Cannot write {path}: {error.strerror}.") from None
    return True


def _release(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
