"""Writing files whole or not at all, and keeping two fits out of one file."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aestan.errors import AestanError, InputError


class DefaultOutput(str):
    """An output name that the user did not choose, and so must not replace a file."""


class Unsaved(AestanError):
    """The output file could not be written."""


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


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
    """If the disk is full, keep the draws in the temporary folder and say where."""
    try:
        write_atomically(path, content)
    except OSError as error:
        problem = f"Cannot write {path}: {error.strerror}. Any earlier file there is unchanged."
        try:
            rescue = Path(tempfile.gettempdir(), f"aestan-{secrets.token_hex(4)}.nc")
            write_atomically(rescue, content)
        except OSError:
            raise Unsaved(f"{problem} Free some space, and run again.") from None
        raise Unsaved(f"{problem} The draws are saved in {rescue}: move them.") from None


@contextmanager
def claimed(path: Path, *, next_free: bool = False) -> Iterator[Path]:
    """The sole right to write `path`. With `next_free`, fit-2.nc and so on stand in if used."""
    from filelock import FileLock, Timeout

    number, chosen = 1, path
    while True:
        lock_path = chosen.resolve().with_name(f"{chosen.resolve().name}.lock")
        lock = FileLock(lock_path, timeout=0)
        try:
            if not (next_free and (chosen.exists() or checkpoint_path(chosen).exists())):
                lock.acquire()
                break
        except Timeout:
            if not next_free:
                raise InputError(
                    f"Another aestan is writing {path}. Wait for it, or choose another --output."
                ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another --output."
            ) from None
        number += 1
        chosen = path.with_stem(f"{path.stem}-{number}")
    try:
        yield chosen
    finally:
        with suppress(OSError):
            lock_path.unlink()
        lock.release()
