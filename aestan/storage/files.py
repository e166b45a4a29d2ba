"""Writing files whole or not at all, and keeping two fits out of one file."""

import itertools
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aestan.common.errors import AestanError, InputError


class DefaultOutput(str):
    """An output name that the user did not choose, and so must not replace a file."""


class Unsaved(AestanError):
    """The output file could not be written."""


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def journal_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.journal")


def output_path(given: Path) -> Path:
    """A checkpoint stands for the output that it will become."""
    return given.with_suffix("") if given.suffix == ".partial" else given


def latest_path(output: Path) -> Path:
    return checkpoint_path(output) if checkpoint_path(output).exists() else output


def check_writable(path: Path, inputs: tuple[str | os.PathLike[str], ...] = ()) -> None:
    remedy = "Choose another --output."
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. {remedy}")
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. {remedy}")
        if path.exists() and any(Path(own).exists() and path.samefile(own) for own in inputs):
            raise InputError(f"Cannot write {path}: it is one of the inputs. {remedy}")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. {remedy}")
        with tempfile.TemporaryFile(dir=path.resolve().parent) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {remedy}") from None


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    path = path.resolve()
    temporary = path.with_name(f".aestan-{secrets.token_hex(6)}")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_or_rescue(path: Path, content: bytes | memoryview) -> None:
    """If the file cannot be written, keep the draws beside it or in the temporary folder."""
    try:
        write_atomically(path, content)
    except OSError as error:
        problem = f"Cannot write {path}: {error.strerror}. Any earlier file there is unchanged."
        name = f"{path.stem[:50]}-{secrets.token_hex(4)}.nc"
        places = [Path(tempfile.gettempdir(), f"aestan-{name}")]
        if isinstance(error, PermissionError):
            problem += " Windows cannot replace a file that is open, as in an ArviZ session."
            places.insert(0, path.with_name(name))
        for rescue in places:
            with suppress(OSError):
                write_atomically(rescue, content)
                raise Unsaved(f"{problem} The draws are saved in {rescue}: move them.") from None
        raise Unsaved(f"{problem} Free some space, and run again.") from None


@contextmanager
def claimed(path: Path, *, next_free: bool = False) -> Iterator[Path]:
    """The sole right to write `path`. With `next_free`, fit-2.nc and so on stand in if used."""
    for number in itertools.count(1):
        chosen = path.with_stem(f"{path.stem}-{number}") if number > 1 else path
        with _locked(chosen) as ours:
            if not (ours or next_free):
                raise InputError(
                    f"Another aestan is writing {path}. Wait for it, or choose another --output."
                )
            if ours and not (next_free and (chosen.exists() or checkpoint_path(chosen).exists())):
                yield chosen
                return


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """The system's own lock, which a killed process gives up. Importing a library for it would
    add a tenth to a small fit's time."""
    lock_path = path.resolve().with_name(f"{path.resolve().name}.lock")
    try:
        file = lock_path.open("ab")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose another --output."
        ) from None
    with file:
        ours = True
        try:
            _lock(file.fileno())
            # The last holder removes the file, perhaps after we had opened it.
            ours = os.path.samestat(os.fstat(file.fileno()), lock_path.stat())
        except (BlockingIOError, PermissionError, FileNotFoundError):
            ours = False
        except OSError:
            pass  # some network file systems have no locks; writes are still atomic
        try:
            yield ours
        finally:
            if ours:
                if sys.platform == "win32":  # where an open file cannot be removed
                    file.close()
                with suppress(OSError):
                    lock_path.unlink()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
