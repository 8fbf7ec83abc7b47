"""The files of a folder as jobs, and what a command must offer to work on them."""

import argparse
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import OutputExistsError

log = logging.getLogger(__name__)

#: Samples of a folder that are held at once, for the codec to batch by length: about 17 minutes.
POOL = 1 << 24
#: What a shorter file counts as, for all that is held beside its samples.
_LEAST = 1 << 14

Item = TypeVar("Item")


class Job(NamedTuple):
    """One file of a folder, the file to make of it, and whether that may exist already."""

    source: Path
    target: Path
    force: bool


class Tally:
    """Counts the files that are done, and reports one that fails while the work goes on.

    Attributes:
        status: The exit status so far.
        done: Called for each file. With a number, it stands for so many files.
        totals: Whatever the work adds up over its files, for `Work.finish`.
    """

    def __init__(self, skip_existing: bool) -> None:
        self.status = 0
        self.done: Callable[..., object] = lambda count=1: None
        self.totals: Counter[str] = Counter()
        self._skip_existing = skip_existing

    def fail(self, error: VlbrError) -> None:
        """Report an error."""
        log.error("%s", error)
        self.status = 1

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Report an error in the block, and leave the block."""
        try:
            yield
        except VlbrError as error:
            # Another run may have written an output since the folder was listed.
            if not (self._skip_existing and isinstance(error, OutputExistsError)):
                self.fail(error)
            self.done()


class Work(Protocol):
    """What a command does with a folder's files."""

    @property
    def suffix(self) -> str:
        """Of its outputs."""

    def is_input(self, path: Path) -> bool:
        """Whether the file is one to work on."""

    def mismatch(self, output: Path) -> str | None:
        """What shows that an existing output is not what this work would make, if anything."""

    def folder(self, jobs: list[Job], tally: Tally) -> None:
        """Do the jobs, which may be some of a folder's."""

    def finish(self, name: str, totals: Counter[str]) -> None:
        """Say what holds for the input of this name as a whole."""


Prepare = Callable[[argparse.Namespace], Work]


def pools(
    items: Iterable[Item], samples: Callable[[Item], int], size: int = POOL
) -> Iterator[list[Item]]:
    """Consecutive items, in groups of about ``size`` samples, which can be held in memory."""
    pool, total = [], 0
    for item in items:
        pool.append(item)
        total += max(samples(item), _LEAST)
        if total >= size:
            yield pool
            pool, total = [], 0
    if pool:
        yield pool
