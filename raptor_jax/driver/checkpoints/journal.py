"""A log of warm-up's density work, so that an interrupted warm-up need not be paid for twice.

Warm-up is a deterministic function of what its programs return. To resume, it starts again and is
given the logged outputs for as long as its inputs match. The log is only a cache: whatever cannot
be read is computed again.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from raptor_jax.base.backend import Tree


class Journal:
    """A file of .npy arrays end to end: for each call, a JSON label and then the outputs."""

    def __init__(self, path: Path, is_writer: bool) -> None:
        self._path, self._offset, self._is_writer = path, 0, is_writer
        self._is_replaying = path.exists()

    def remembered(self, call: Callable[[tuple], Tree], inputs: tuple) -> Tree:
        """`call(inputs)`, which must return a list of NumPy arrays."""
        cause = _digest(jax.tree.leaves(inputs))
        if self._is_replaying and (outputs := self._replay(cause)) is not None:
            return outputs
        self._is_replaying = False
        outputs = call(inputs)
        if not self._is_writer:
            return outputs
        entry = io.BytesIO()
        for array in json.dumps([cause, _digest(outputs), len(outputs)]), *outputs:
            np.save(entry, array, allow_pickle=False)
        with open(self._path, "ab") as file:
            file.truncate(self._offset)
            file.write(entry.getvalue())
        self._offset = os.path.getsize(self._path)
        return outputs

    def _replay(self, cause: str) -> list[np.ndarray] | None:
        with open(self._path, "rb") as file:
            file.seek(self._offset)
            try:
                logged_cause, effect, count = json.loads(str(np.lib.format.read_array(file)))
                outputs = [np.lib.format.read_array(file) for _ in range(count)]
            except Exception:  # a torn entry can fail in any way
                return None
            if (logged_cause, effect) != (cause, _digest(outputs)):
                return None
            self._offset = file.tell()
            return outputs


def _digest(arrays: list) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()
