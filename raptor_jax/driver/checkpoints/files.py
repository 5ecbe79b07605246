"""A checkpoint's files: archives that are replaced whole, and arrays that grow at the end."""

import io
import os
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from raptor_jax.result import archives

FORMAT = "raptor_jax checkpoint"
VERSION = 5

_BLOCK = 2**24


def damaged(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"checkpoint must be whole, but {path} {fault}. Restore it from a copy, or start again in "
        "a new folder."
    )


def foreign(folder: Path, came: str) -> ValueError:
    return ValueError(
        f"checkpoint must be a folder written by rj.sample, but {folder} {came}. Check the path; a "
        "new run needs a new or empty folder."
    )


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    archives.write(path, {"format": FORMAT, "version": VERSION, **header}, arrays)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        header, arrays = archives.read(io.BytesIO(path.read_bytes()))
    except FileNotFoundError:
        raise damaged(path, "is missing") from None
    except archives.CorruptError as error:
        raise damaged(path, "is truncated or corrupt") from error
    if header.get("format") != FORMAT:
        raise foreign(path.parent, f"holds a foreign {path.name}")
    if header["version"] > VERSION:
        raise ValueError(
            f"checkpoint must have format version {VERSION} or older, but {path} has the newer "
            f"version {header['version']}. Upgrade raptor_jax."
        )
    return header, arrays


class Rows:
    """A .npy file of shape (rows, width) that grows by rows.

    The caller stores the number of rows and their CRC-32, and those decide what is valid: anything
    beyond them is the remains of a write that was cut short.
    """

    def __init__(self, path: Path, dtype: np.dtype, width: int) -> None:
        self._path, self._dtype, self._width = path, dtype, width
        self._offset = len(self._header(0))

    def append(self, rows: np.ndarray, count: int, checksum: int) -> int:
        """Write after the first `count` rows; returns the new checksum."""
        contents = rows.tobytes()
        with open(self._path, "r+b" if count else "wb") as file:
            file.seek(self._end(count))
            file.write(contents)
            file.truncate()
            file.flush()
            file.seek(0)
            file.write(self._header(count + len(rows)))
            file.flush()
            os.fsync(file.fileno())
        return zlib.crc32(contents, checksum)

    def check(self, count: int, checksum: int) -> None:
        if not count:
            return
        if not self._path.is_file() or self._path.stat().st_size < self._end(count):
            raise damaged(self._path, f"is missing or truncated: it should hold {count:,} draws")
        found = 0
        with open(self._path, "rb") as file:
            file.seek(self._offset)
            for start in range(self._offset, self._end(count), _BLOCK):
                found = zlib.crc32(file.read(min(_BLOCK, self._end(count) - start)), found)
        if found != checksum:
            raise damaged(self._path, "is corrupt: its checksum has changed")

    def mapped(self, count: int) -> np.ndarray:
        return np.memmap(self._path, self._dtype, "r", self._offset, (count, self._width))

    def _end(self, count: int) -> int:
        return self._offset + count * self._width * self._dtype.itemsize

    def _header(self, count: int) -> bytes:
        """Of .npy version 2.0, with one length for any count."""
        shape = f"({count:>20}, {self._width})"
        text = f"{{'descr': {self._dtype.descr}, 'fortran_order': False, 'shape': {shape}}}"
        text += " " * (-(len(text) + 13) % 64) + "\n"
        return b"\x93NUMPY\x02\x00" + struct.pack("<I", len(text)) + text.encode("ascii")
