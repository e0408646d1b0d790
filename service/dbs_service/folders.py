"""Folders that only one process may use."""

import fcntl
import time
from pathlib import Path
from typing import BinaryIO

from dbs_service.errors import UserError


def lock_folder(folder: Path, patience: float = 0.0) -> BinaryIO:
    """Create a folder for this user alone, and hold it while the returned file is open."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError as error:
        raise UserError(
            f"{folder}: cannot write there ({error.strerror}); name a writable folder with --state"
        ) from None
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                lock.close()
                raise UserError(
                    f"{folder} is in use by another dbsmooth; stop that one, or give this one "
                    "a folder of its own with --state"
                ) from None
            time.sleep(0.02)
        else:
            return lock
