"""NumPy archives with a JSON header, and no pickle, which a crash leaves either old or new."""

import contextlib
import json
import os
import time
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

PARTIAL = ".partial"
"""Ends the name of a file that is still being written. Readers ignore it."""

_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError),
    *(ValueError, TypeError, RuntimeError, SyntaxError),
)


class CorruptError(Exception):
    """The bytes are not those of a whole archive."""


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any], mark: str = "") -> None:
    """Replace `path` in one step, once the new contents are on the disk.

    Writers that hold no lock need a `mark` of their own each.
    """
    text = json.dumps(header)
    partial = path.with_name(path.name + mark + PARTIAL)
    try:
        with open(partial, "wb") as file:
            np.savez(file, header=np.array(text), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    # This makes the new name last. Windows cannot open a folder, and some systems cannot sync one.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader has the target open, which is never for long."""
    for pause in 0.01, 0.1, 1.0:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def read(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header is empty if there is none. Each array is checked against its CRC-32."""
    try:
        with np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header", "{}")))
    except _FAULTS as error:
        raise CorruptError from error
    return header if isinstance(header, dict) else {}, arrays
