"""The one exception that bad input raises, and the wording of its messages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


class VlbrError(ValueError):
    """Input that cannot be used. The text is one line that names the cause."""


def describe(error: OSError) -> str:
    """The cause of a failed system call, worded to follow a file name."""
    cause = error.strerror or str(error)
    return cause[:1].lower() + cause[1:]


@contextmanager
def naming(source: str | Path) -> Iterator[None]:
    """Put the name of an input before whatever goes wrong in using it, unless it is there."""
    try:
        yield
    except VlbrError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise VlbrError(f"{source}: {error}") from None
    except OSError as error:
        raise VlbrError(f"{source}: {describe(error)}") from None


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Report a failed write, such as a full disk, under the output's name."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise VlbrError(f"{path}: cannot write: {describe(error)}") from None


def some_of(items: Sequence[object], most: int = 10) -> str:
    """The first of some names, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
