"""Writing outputs: whole or not at all, and never over something that a user made.

Without ``force``, an output that exists is refused. With it, only what this package wrote is
replaced. Anything else that is in the way gets another name (`set_aside`).
"""

import hashlib
import itertools
import json
import logging
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from vlbr_torch.errors import VlbrError, writing

log = logging.getLogger(__name__)

#: In an output folder: for each kind of output, the SHA-256 of each file as it was written.
RECORD = ".vlbr-outputs.json"


def check_output(path: str | Path, force: bool = False) -> None:
    """Refuse a file that `atomic_write` would refuse, before any work is spent on it."""
    target = _real(path)
    if target.is_dir():
        raise VlbrError(f"{path}: is a folder; name a file to write")
    if target.is_file() and not force:
        raise VlbrError(f"{path}: already exists; use --force to overwrite it")


def check_output_folder(path: str | Path, force: bool = False) -> None:
    """Refuse a folder that `atomic_folder` would refuse, before any work is spent on it."""
    target = _real(path)
    if target.exists() and not target.is_dir():
        raise VlbrError(f"{path}: is a file; name a folder to write")
    if target.is_dir() and any(target.iterdir()) and not force:
        raise VlbrError(f"{path}: already exists; use --force to overwrite it")


@contextmanager
def atomic_write(
    path: str | Path, force: bool = False, is_own: Callable[[Path], bool] | None = None
) -> Iterator[BinaryIO]:
    """Give a binary file that appears at ``path`` only if the block ends without an error.

    Missing folders are made. A device or named pipe, such as ``/dev/null``, is written directly.

    Args:
        path: The file to write.
        force: Go on although the file exists.
        is_own: Whether an existing file is an earlier output, which may be replaced. Leave it out
            only for a place where users keep nothing, such as a cache.
    """
    check_output(path, force)
    if Path(path).exists() and not Path(path).is_file():
        with writing(path), Path(path).open("wb") as file:
            yield file
        return
    target = _real(path)
    with writing(path), _draft(target.parent) as draft:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_output(path, force)
        _publish(draft, target, is_own)


@contextmanager
def atomic_folder(path: str | Path, force: bool = False, kind: str = "") -> Iterator[Path]:
    """Give an empty folder whose files appear in ``path`` if the block ends without an error.

    Args:
        path: The folder to write.
        force: Go on although the folder holds something.
        kind: What is written, such as ``"report"``. The files are then listed in `RECORD`, and the
            next output of this kind replaces or removes those that nobody has changed since.
    """
    check_output_folder(path, force)
    target = _real(path)
    # One may be allowed to write in a folder and not beside it.
    with writing(path), _draft(target if target.is_dir() else target.parent) as draft:
        draft.mkdir()
        yield draft
        if not force and any(each != draft for each in target.glob("*")):
            check_output_folder(path)
        _publish_folder(draft, target, kind)


def set_aside(path: Path) -> Path:
    """Rename a file or folder that is in an output's way, as ``a.wav`` to ``a.kept-1.wav``."""
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    path.rename(kept)
    log.warning("%s: was not written by this command, so it is kept as %s", path, kept.name)
    return kept


def recorded_outputs(folder: Path) -> set[Path]:
    """The files that `atomic_folder` has listed in this folder, of all kinds."""
    return {folder / name for digests in _read_record(folder).values() for name in digests}


def _publish(draft: Path, target: Path, is_own: Callable[[Path], bool] | None) -> None:
    """Move a finished file into place. It inherits the permissions of the one that was there."""
    if target.is_file():
        shutil.copymode(target, draft)
    if target.is_dir() or (target.exists() and is_own and not is_own(target)):
        set_aside(target)
    draft.replace(target)


def _publish_folder(draft: Path, target: Path, kind: str) -> None:
    names = [path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file()]
    record = _read_record(target)
    earlier = record.get(kind, {})
    if kind:
        record[kind] = {name: _digest(draft / name) for name in sorted(names) if name != RECORD}
        (draft / RECORD).write_text(json.dumps(record, indent=1), "utf-8")
    if not target.exists():
        draft.rename(target)
        return

    def is_own(path: Path) -> bool:
        name = path.relative_to(target).as_posix()
        return _digest(path) in (earlier.get(name), record.get(kind, {}).get(name))

    for name in names:
        for parent in reversed(Path(name).parents):
            if (target / parent).is_file():
                set_aside(target / parent)
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        if name != RECORD:
            _publish(draft / name, target / name, is_own)
    for name in earlier.keys() - set(names):
        stale = target / name
        # A record may have come with a downloaded folder, so its names must not lead outside.
        if _real(stale).is_relative_to(target) and stale.is_file() and is_own(stale):
            stale.unlink()
    if kind:
        _publish(draft / RECORD, target / RECORD, None)


def _read_record(folder: Path) -> dict[str, dict[str, str]]:
    """A record that is missing or damaged claims no file, which is the safe side."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return {kind: dict(digests) for kind, digests in record.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _real(path: str | Path) -> Path:
    """Where a write lands: with links followed, and ``missing/..`` taken out."""
    return Path(os.path.realpath(path))


@contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    """Give a hidden name in a folder. Whatever has that name afterwards is removed."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".vlbr-{secrets.token_hex(8)}.part"
    try:
        yield draft
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)
