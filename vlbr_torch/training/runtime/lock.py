"""Keeping a second run out of a run's folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vlbr_torch.errors import VlbrError

_IN_USE = "another run is using it; give this one its own name or output"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. A file lock ends with the process, however that ends."""
    with (folder / ".lock").open("ab") as file:
        try:
            os.lockf(file.fileno(), os.F_TLOCK, 0)
            has_locks = True
        except (BlockingIOError, PermissionError):
            raise VlbrError(f"{folder}: {_IN_USE}") from None
        except (AttributeError, OSError):  # Windows, or a cluster's file system without locks
            has_locks = False
        if has_locks:
            yield
        else:
            with _flagged(folder):
                yield


@contextmanager
def _flagged(folder: Path) -> Iterator[None]:
    """Hold the folder by a file that only one process can create. It outlasts a killed run."""
    flag = folder / ".running"
    try:
        flag.touch(exist_ok=False)
    except FileExistsError:
        raise VlbrError(f"{folder}: {_IN_USE}, or delete {flag} if that run was killed") from None
    try:
        yield
    finally:
        flag.unlink(missing_ok=True)
