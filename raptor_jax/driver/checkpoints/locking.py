"""One run at a time in a folder."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

LOCK, MARKER = ".lock", ".owner"


def unwritable(folder: Path, error: OSError) -> ValueError:
    return ValueError(
        f"checkpoint must be a folder that can be written, but {folder} cannot: "
        f"{error.strerror}. Choose another path."
    )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the system's lock on a file, which ends with the process. NFS can lock no folder.

    Where locks are missing or refused, a marker file names the process instead.
    """
    lock: filelock.BaseFileLock = filelock.FileLock(folder / LOCK, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(0, "Permission denied")
        is_new = not (folder / LOCK).exists()
        try:
            _acquire(lock)
        except (OSError, NotImplementedError) as error:
            if isinstance(error, PermissionError) and error.filename:  # another user's file
                raise
            lock = filelock.SoftFileLock(folder / MARKER)
            _acquire(lock)
    except OSError as error:
        raise unwritable(folder, error) from error
    try:
        yield
    except ValueError:
        # A folder that is refused is left as it was. Otherwise the file stays, so that all runs
        # lock the same one.
        if is_new:
            with contextlib.suppress(OSError):
                (folder / LOCK).unlink()
        raise
    finally:
        lock.release()


def _acquire(lock: filelock.BaseFileLock) -> None:
    # The first try may only clear away the marker of a process that has died.
    for _ in range(2):
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(blocking=False)
            return
    remedy = f" If that run was killed on another machine, delete {lock.lock_file}."
    raise ValueError(
        "checkpoint must belong to one run at a time, but another run is using "
        f"{Path(lock.lock_file).parent}. Wait for it, or use another folder; rj.load can read it "
        f"meanwhile.{remedy if isinstance(lock, filelock.SoftFileLock) else ''}"
    )
