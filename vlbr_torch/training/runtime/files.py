"""The files that a run writes under fixed names, in a folder that it may share with a user.

Each is listed with its digest, and is replaced only while it still has that. A corrected file in a
stage's folder, such as a TextGrid, stays under its name. Any other file in the way is set aside.
"""

import filecmp
import hashlib
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from vlbr_torch.errors import some_of, writing
from vlbr_torch.io.outputs import (
    RUN,
    atomic_write,
    file_digest,
    kept_name,
    record_digests,
    recorded_digests,
    set_aside,
)

log = logging.getLogger(__name__)


class RunFiles:
    """Files go by their names within ``folder``. ``leaves`` are names of files or of folders."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, name: str) -> bytes | None:
        """A file's content, if it is as the run wrote it."""
        is_own = self._is_own(name, recorded_digests(self.folder, RUN))
        return (self.folder / name).read_bytes() if is_own else None

    def write(self, name: str, content: bytes) -> None:
        """Write a file, unless it is there already."""
        path = self.folder / name
        with self._record() as digests:
            if not (path.is_file() and path.read_bytes() == content):
                with atomic_write(path, True, lambda _: self._is_own(name, digests)) as file:
                    file.write(content)
            digests[name] = hashlib.sha256(content).hexdigest()

    def remove(self, name: str) -> None:
        """Remove a file, if it is as the run wrote it."""
        with self._record() as digests:
            if self._is_own(name, digests):
                (self.folder / name).unlink()
                del digests[name]

    def unchanged(self, leaves: Sequence[str]) -> list[str]:
        """The files among these leaves that are as the run wrote them."""
        digests = recorded_digests(self.folder, RUN)
        return [name for name in _names(self.folder, leaves) if self._is_own(name, digests)]

    def restore(self, stored: Path, leaves: Sequence[str]) -> None:
        """Copy in all the files below ``stored``, and remove the run's others among the leaves."""
        names, corrected = _names(stored, ["."]), []
        with self._record() as digests:
            for name in set(_names(self.folder, leaves)) - set(names):
                if self._is_own(name, digests):
                    (self.folder / name).unlink()
                    del digests[name]
            for name in names:
                path, new_digest = self.folder / name, file_digest(stored / name)
                if not (path.is_file() and file_digest(path) == new_digest):
                    is_own = self._is_own(name, digests)
                    if path.is_file() and not is_own and _may_be_corrected(name, leaves, digests):
                        corrected.append(path)
                    else:
                        _copy(stored / name, path, is_own)
                digests[name] = new_digest
        if corrected:
            message = "%s: edited, and so left as it is; the run's own version is under %s"
            log.warning(message, some_of(corrected), stored)

    @contextmanager
    def guarding(self, leaves: Sequence[str]) -> Iterator[Callable[[], list[str]]]:
        """Let a stage write its leaves in place, while a copy of the user's files there is held.

        Yields:
            A function that lists the files that have been written so far.
        """
        before = self._stamps(leaves)
        theirs = sorted(before.keys() - set(self.unchanged(leaves)))
        held = kept_name(self.folder / "originals")  # in plain sight, should the run be killed
        for name in theirs:
            _copy(self.folder / name, held / name, is_own=True)

        def written() -> list[str]:
            stamps = self._stamps(leaves)
            return [name for name in stamps if stamps[name] != before.get(name)]

        try:
            yield written
        finally:
            with self._record() as digests:
                new_digests = {name: file_digest(self.folder / name) for name in written()}
                for name in theirs:
                    stays = _may_be_corrected(name, leaves, digests)
                    _give_back(held / name, self.folder / name, stays)
                digests |= new_digests
            if theirs:
                shutil.rmtree(held)

    @contextmanager
    def _record(self) -> Iterator[dict[str, str]]:
        """The digests, which are stored again if the block changes them."""
        before = recorded_digests(self.folder, RUN)
        digests = dict(before)
        try:
            with writing(self.folder):
                yield digests
        finally:
            if digests != before:
                record_digests(self.folder, RUN, digests)

    def _is_own(self, name: str, digests: dict[str, str]) -> bool:
        path = self.folder / name
        return name in digests and path.is_file() and file_digest(path) == digests[name]

    def _stamps(self, leaves: Sequence[str]) -> dict[str, tuple[int, int, int]]:
        stats = {name: (self.folder / name).stat() for name in _names(self.folder, leaves)}
        return {name: (stat.st_ino, stat.st_mtime_ns, stat.st_size) for name, stat in stats.items()}


def _names(folder: Path, leaves: Sequence[str]) -> list[str]:
    """The files that the leaves name or hold."""
    paths = (path for leaf in leaves for path in (folder / leaf, *(folder / leaf).rglob("*")))
    return sorted({path.relative_to(folder).as_posix() for path in paths if path.is_file()})


def _may_be_corrected(name: str, leaves: Sequence[str], digests: dict[str, str]) -> bool:
    """Whether the run once wrote this file in a stage's folder.

    A leaf that is a single file, as the alignments are, must be what the later stages expect.
    """
    return name in digests and any(Path(leaf) in Path(name).parents for leaf in leaves)


def _copy(source: Path, path: Path, is_own: bool) -> None:
    with source.open("rb") as original, atomic_write(path, True, lambda _: is_own) as file:
        shutil.copyfileobj(original, file)


def _give_back(copy: Path, path: Path, stays: bool) -> None:
    """Return a user's file: under its name if it ``stays`` or that is free, or else beside it."""
    if path.is_file() and filecmp.cmp(copy, path, shallow=False):
        return
    if stays or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(copy, path)
    else:
        set_aside(path, copy)
