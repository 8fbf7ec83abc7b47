"""What IN and OUT stand for: a file, ``-``, or a folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from vlbr_torch.errors import VlbrError, naming, writing
from vlbr_torch.io.outputs import atomic_write, check_output

STANDARD = "-"
STREAM_SUFFIX = ".vlbr"


def is_folder(source: str) -> bool:
    """Whether IN is a folder."""
    return source != STANDARD and Path(source).is_dir()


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
def open_output(target: str, force: bool) -> Iterator[BinaryIO]:
    """Open OUT, which is no folder. A file appears whole or not at all."""
    with writing("standard output") if target == STANDARD else atomic_write(target, force) as file:
        output = file or sys.stdout.buffer
        yield output
        output.flush()


def single_target(source: str, target: str, suffix: str, force: bool) -> str:
    """OUT for one input, checked before any work is done. A folder takes the input's name."""
    if target == STANDARD:
        if sys.stdout.isatty():
            raise VlbrError("standard output: is a terminal; name a file or pipe the output on")
        return target
    if source != STANDARD and (target.endswith(("/", os.sep)) or Path(target).is_dir()):
        target = str(Path(target, Path(source).stem + suffix))
    check_target(None if source == STANDARD else Path(source), target, force)
    return target


def check_target(source: Path | None, target: str | Path, force: bool) -> None:
    """Refuse an output that exists, or that is the input."""
    with naming(target):
        if source and source.is_file() and Path(target).exists() and source.samefile(target):
            raise VlbrError("is the input itself; name another output")
        check_output(target, force)
