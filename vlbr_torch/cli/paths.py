"""What IN and OUT stand for: a file, ``-``, or a folder."""

import os
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from vlbr_torch.errors import VlbrError, naming, writing
from vlbr_torch.io.outputs import atomic_write, check_output, real_path

STANDARD = "-"
STREAM_SUFFIX = ".vlbr"


def is_folder(source: str) -> bool:
    """Whether IN is a folder."""
    return source != STANDARD and Path(source).is_dir()


def is_saved(target: str) -> bool:
    """Whether OUT is a file, as against a pipe to a player."""
    return target != STANDARD or sys.stdout.seekable()


def input_name(source: str) -> str:
    """What messages call IN."""
    return "standard input" if source == STANDARD else source


@contextmanager
def open_input(source: str) -> Iterator[BinaryIO]:
    """Open IN, which is no folder."""
    if source != STANDARD:
        with naming(source):
            file = Path(source).open("rb")  # noqa: SIM115 (only errors in opening are the file's)
        with file:
            yield file
    elif sys.stdin.isatty():
        raise VlbrError("standard input: is a terminal; name a file or pipe one in")
    else:
        yield sys.stdin.buffer


@contextmanager
def open_output(target: str, force: bool, is_own: Callable[[Path], bool]) -> Iterator[BinaryIO]:
    """Open OUT, which is no folder. A file is written as by `atomic_write`."""
    is_file = target != STANDARD
    with atomic_write(target, force, is_own) if is_file else writing("standard output") as file:
        output = file or sys.stdout.buffer
        yield output
        output.flush()


def single_target(source: str, target: str, suffix: str, force: bool, model: str | None) -> str:
    """OUT for one input, checked before any work is done. A folder takes the input's name."""
    if target == STANDARD and sys.stdout.isatty():
        raise VlbrError("standard output: is a terminal; name a file or pipe the output on")
    is_into_folder = target.endswith(("/", os.sep)) or real_path(target).is_dir()
    if is_into_folder and STANDARD not in (source, target):
        target = str(Path(target, Path(source).stem + suffix))
    Inputs([source], model).protect(target)
    if target != STANDARD:
        check_output(target, force)
    return target


class Inputs:
    """The files that a command reads, known by their inodes, and so under any name.

    Args:
        sources: Files, or ``-`` for the one that standard input may come from.
        model: As given to ``--model``.
    """

    def __init__(self, sources: Iterable[str | Path], model: str | None) -> None:
        from vlbr_torch.io.storage import model_files

        self._roles = dict.fromkeys(map(_inode, model_files(model)), "a model's own file")
        self._roles |= {_inode(source, sys.stdin): "the input itself" for source in sources}

    def protect(self, target: str | Path) -> None:
        """Refuse an output that is one of them, whatever ``--force`` says."""
        inode = _inode(target if target == STANDARD else real_path(target), sys.stdout)
        if inode and inode in self._roles:
            name = "standard output" if target == STANDARD else target
            raise VlbrError(f"{name}: is {self._roles[inode]}; name another output")


def _inode(path: str | Path, standard: TextIO | None = None) -> tuple[int, int] | None:
    """The device and number of a regular file. ``-`` stands for ``standard``."""
    with suppress(OSError):
        status = os.fstat(standard.fileno()) if standard and path == STANDARD else Path(path).stat()
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return None
