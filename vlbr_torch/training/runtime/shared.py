"""Finished stages that the jobs of a sweep pass to each other, through the cache."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vlbr_torch.errors import writing
from vlbr_torch.io.outputs import atomic_folder


@contextmanager
def sharing(result: Path, cache: Path) -> Iterator[None]:
    """Fetch a stage's folder if another job has made it, or else offer the one made here.

    A job that runs beside the one at work waits for it.
    """
    offered = cache / "stages" / result.name
    with writing(cache):
        offered.parent.mkdir(parents=True, exist_ok=True)
    with offered.with_name(f".{result.name}.lock").open("ab") as lock:
        with suppress(AttributeError, OSError):  # with no locks, each job does the work itself
            os.lockf(lock.fileno(), os.F_LOCK, 0)
        _copy(offered, result)
        yield
        _copy(result, offered)


def _copy(source: Path, target: Path) -> None:
    if source.is_dir() and not target.exists():
        with atomic_folder(target, force=True) as draft:
            shutil.copytree(source, draft, dirs_exist_ok=True)
