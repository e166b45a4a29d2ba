"""Reading named values from a file of any supported format, or from a mapping."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common import limits
from aestan.common.errors import InputError
from aestan.common.reading import decode, read_bytes
from aestan.inputs.json_data import parse_json
from aestan.inputs.rdump import parse_rdump
from aestan.inputs.values import Unusable
from aestan.stan.source import is_code

DataSource = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any] | None

_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"RDX")


@dataclass(frozen=True)
class NamedValues:
    """Values not yet checked against a program, and what to call their origin in a message."""

    origin: str
    values: Mapping[str, Any]


def path_of(source: object) -> str | None:
    """Of an input that is a file."""
    is_file = isinstance(source, str | os.PathLike) and not is_code(source)
    return str(Path(source).absolute()) if is_file else None  # type: ignore[arg-type]


def read_values(source: Any, role: str = "data") -> NamedValues:
    if isinstance(source, NamedValues):
        return source
    if source is None:
        return NamedValues(f"The {role} (none given)", {})
    if isinstance(source, str | os.PathLike):
        return NamedValues(os.fspath(source), _read_file(Path(source)))
    if not hasattr(source, "keys"):
        raise InputError(
            f"The {role} must be a path or a mapping of names to values, "
            f"not {type(source).__name__}."
        )
    return NamedValues(f"The {role}", source)


def _read_file(path: Path) -> dict[str, Any]:
    content = read_bytes(path, limits.DATA_BYTES)
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _parse_npz(content, str(path))
    if content.startswith(_COMPRESSED):
        raise InputError(
            f"{path} is compressed, or in R's binary format. Unpack it, or save the data as "
            "JSON (cmdstanr::write_stan_json), an R dump or .npz."
        )
    text = decode(content, str(path))
    del content
    is_json = re.match(r"\s*[{\[]", text) or (path.suffix.lower() == ".json" and "<-" not in text)
    return parse_json(text, str(path)) if is_json else parse_rdump(text, str(path))


def _parse_npz(content: bytes, name: str) -> dict[str, Any]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            members = archive.zip.infolist()
            if sum(member.file_size for member in members) > limits.DATA_BYTES:
                raise InputError(
                    f"{name} unpacks to over the limit of {limits.DATA_BYTES // 2**20:,} MB. "
                    "Keep only the arrays that the program needs."
                )
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError(
                    f"{name} is a zip file or a spreadsheet, not .npz. "
                    "Unpack it, or save the data as JSON, an R dump or .npz."
                )
            return {key: _npz_member(archive, key) for key in archive.files}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{name} is a damaged .npz file ({error}). Save it again.") from None


def _npz_member(archive: Any, key: str) -> Any:
    try:
        return archive[key]
    except (ValueError, MemoryError):
        return Unusable("a pickled or damaged array")
