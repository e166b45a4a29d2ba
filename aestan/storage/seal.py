"""A checksum of a whole HDF5 file, appended to it, where netCDF's readers do not look.

It is checked before HDF5 sees the file, since HDF5 loops for ever on some damage. HDF5's own
Fletcher-32 covers only arrays, and passes a block of zeros.
"""

import io
import os
import zlib
from typing import BinaryIO, Literal

_MARK = b"aestan crc32"
_SIZE = len(_MARK) + 4
_BLOCK = 2**20


def sealed(buffer: io.BytesIO) -> memoryview:
    checksum = zlib.crc32(buffer.getbuffer())
    buffer.seek(0, os.SEEK_END)
    buffer.write(_seal(checksum))
    return buffer.getbuffer()


def condition(file: BinaryIO) -> Literal["intact", "damaged", "unsealed"]:
    """A program that edits the file through HDF5 cuts the seal off. Damage leaves its place."""
    length = file.seek(0, os.SEEK_END) - _SIZE
    file.seek(max(length, 0))
    seal = file.read()
    if length <= 0 or not (seal.startswith(_MARK) or length == _hdf5_length(file)):
        return "unsealed"
    file.seek(0)
    checksum = 0
    for start in range(0, length, _BLOCK):
        checksum = zlib.crc32(file.read(min(_BLOCK, length - start)), checksum)
    return "intact" if seal == _seal(checksum) else "damaged"


def _seal(checksum: int) -> bytes:
    return _MARK + checksum.to_bytes(4, "little")


def _hdf5_length(file: BinaryIO) -> int:
    """The end-of-file address in the superblock, whose ninth byte is its version."""
    file.seek(0)
    head = file.read(52)
    at = {b"\0": 40, b"\1": 44}.get(head[8:9], 28)
    return int.from_bytes(head[at : at + 8], "little")
