"""Writing outputs: whole or not at all, and never over something that a user made.

Without ``force``, an output that exists is refused. With it, only what this package wrote is
replaced. Anything else that is in the way gets another name (`set_aside`), unless replacing it
loses nothing: an empty file, or one with the very bytes that are written.
"""

import filecmp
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
#: The kind of the files that a training run writes in its folder.
RUN = "run"
#: In a folder that holds nothing but output, such as a training run's.
MARK = ".vlbr-output-folder"
_DRAFTS = ".vlbr-*.part"


class OutputExistsError(VlbrError):
    """An output is there already, and ``force`` was not given."""

    @classmethod
    def at(cls, path: str | Path) -> "OutputExistsError":
        """The error for this file or folder."""
        return cls(f"{path}: already exists; use --force to overwrite it")


def check_output(path: str | Path, force: bool = False) -> None:
    """Refuse a file that `atomic_write` would refuse, before any work is spent on it."""
    _check_file(path, force)
    if not _device(path):
        _try_writing(path)


def check_output_folder(path: str | Path, force: bool = False) -> None:
    """Refuse a folder that `atomic_folder` would refuse, before any work is spent on it."""
    target = real_path(path)
    with writing(path):
        if target.exists() and not target.is_dir():
            raise VlbrError(f"{path}: is a file; name a folder to write")
        if not force and any(not entry.match(_DRAFTS) for entry in target.glob("*")):
            raise OutputExistsError.at(path)
    _try_writing(path)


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
    _check_file(path, force)
    if device := _device(path):
        with writing(path), device.open("wb") as file:
            yield file
        return
    target = real_path(path)
    with writing(path), _draft(target.parent) as draft:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)  # a private file is private while it is made, too
            yield file
            file.flush()
            os.fsync(file.fileno())
        _check_file(path, force)
        _publish(draft, target, is_own)


@contextmanager
def atomic_folder(
    path: str | Path,
    force: bool = False,
    kind: str = "",
    is_own: Callable[[Path], bool] | None = None,
) -> Iterator[Path]:
    """Give an empty folder whose files appear in ``path`` if the block ends without an error.

    Args:
        path: The folder to write.
        force: Go on although the folder holds something.
        kind: What is written, such as ``"report"``. The files are then listed in `RECORD`, and the
            next output of this kind replaces or removes those that nobody has changed since.
        is_own: Whether an existing file is an earlier output, for one that its content shows.
    """
    check_output_folder(path, force)
    target = real_path(path)
    with writing(path), _draft(target) as draft:
        draft.mkdir()
        yield draft
        check_output_folder(path, force)
        _publish_folder(draft, target, kind, is_own)


def set_aside(path: Path, copy: Path | None = None) -> Path:
    """Rename a file or folder that is in an output's way, as ``a.wav`` to ``a.kept-1.wav``.

    If the output has taken its place already, a ``copy`` from before is given that name.
    """
    kept = kept_name(path)
    shutil.move(copy or path, kept)
    log.warning("%s: was not written by this command, so it is kept as %s", path, kept.name)
    return kept


def kept_name(path: Path) -> Path:
    """The first name such as ``a.kept-1.wav`` that is free."""
    names = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def claim_folder(folder: Path) -> bool:
    """Give a folder the `MARK`, unless it holds a user's files. Returns whether it has the mark.

    Hidden files and logs do not count, since Hydra writes its own before a run begins.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if all(path.name.startswith(".") or path.suffix == ".log" for path in folder.iterdir()):
            (folder / MARK).touch()
        return (folder / MARK).exists()


def own_folder(folder: Path) -> Path:
    """Claim ``folder`` or, if a user has that name, the first of ``folder-2`` and so on."""
    others = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    names = itertools.chain([folder], others)
    return next(name for name in names if not name.is_file() and claim_folder(name))


def recorded_outputs(folder: Path) -> set[Path]:
    """The files that are listed in this folder's `RECORD`, of all kinds."""
    return {folder / name for digests in _read_record(folder).values() for name in digests}


def recorded_digests(folder: Path, kind: str) -> dict[str, str]:
    """The `file_digest` of each output of a kind as it was written, by its name in the folder."""
    return _read_record(folder).get(kind, {})


def record_digests(folder: Path, kind: str, digests: dict[str, str]) -> None:
    """Replace the `recorded_digests` of a kind, for outputs that are written one by one."""
    record = _read_record(folder) | {kind: digests}
    with atomic_write(folder / RECORD, force=True) as file:
        file.write(json.dumps(record, indent=1).encode())


def file_digest(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_rerun(folder: Path, kind: str) -> bool:
    """Whether a folder holds an output of this kind, none of whose files has been changed."""
    digests = recorded_digests(folder, kind)
    present = [name for name in digests if (folder / name).is_file()]
    return bool(digests) and all(file_digest(folder / name) == digests[name] for name in present)


def real_path(path: str | Path) -> Path:
    """Where a write lands: with links followed, and ``missing/..`` taken out."""
    return Path(os.path.realpath(path))


def _check_file(path: str | Path, force: bool) -> None:
    target = real_path(path)
    with writing(path):
        if target.is_dir() or str(path).endswith(("/", os.sep)):
            raise VlbrError(f"{path}: is a folder; name a file to write")
        if target.is_file() and not force:
            raise OutputExistsError.at(path)


def _try_writing(path: str | Path) -> None:
    """Make what is missing of a path under a hidden name, and remove it again."""
    target = real_path(path)
    with writing(path):
        nearest = next(folder for folder in (target, *target.parents) if folder.is_dir())
        if blocking := [parent for parent in target.parents if parent.is_file()]:
            raise VlbrError(f"{path}: cannot write: {blocking[0].name} is a file, not a folder")
        with _draft(nearest) as draft:
            (draft / target.relative_to(nearest)).mkdir(parents=True)


def _device(path: str | Path) -> Path | None:
    """The device or pipe that a path leads to. ``/dev/stdout`` can have no real path."""
    for candidate in (Path(path), real_path(path)):
        if candidate.exists() and not candidate.is_file():
            return candidate
    return None


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if os.path.lexists(place))


def _publish(draft: Path, target: Path, is_own: Callable[[Path], bool] | None) -> None:
    """Move a finished file into place. It inherits the permissions of the one that was there."""
    if target.is_file():
        shutil.copymode(target, draft)
        is_spare = is_own is None or not target.stat().st_size or is_own(target)
        if not (is_spare or filecmp.cmp(draft, target, shallow=False)):
            set_aside(target)
    elif os.path.lexists(target):
        set_aside(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft.replace(target)


def _publish_folder(
    draft: Path, target: Path, kind: str, is_own: Callable[[Path], bool] | None
) -> None:
    names = [path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file()]
    record = _read_record(target)
    earlier = record.get(kind, {})
    if kind:
        record[kind] = {name: file_digest(draft / name) for name in sorted(names) if name != RECORD}
        (draft / RECORD).write_text(json.dumps(record, indent=1), "utf-8")
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.rename(target)
        return

    # A record may have come with a downloaded folder, so its names must not lead outside.
    inside = (name for name in earlier if real_path(target / name).is_relative_to(target))
    present = (name for name in inside if (target / name).is_file())
    unchanged = {target / name for name in present if file_digest(target / name) == earlier[name]}

    def is_earlier(path: Path) -> bool:
        return path in unchanged or bool(is_own and is_own(path))

    for name in names:
        for parent in reversed(Path(name).parents):
            if os.path.lexists(target / parent) and not (target / parent).is_dir():
                set_aside(target / parent)
        if name != RECORD:
            _publish(draft / name, target / name, is_earlier)
    for stale in unchanged - {target / name for name in names}:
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


@contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    """Give a hidden name in a folder. Whatever has that name afterwards is removed.

    If the folder is yet to be made, the name is in one above, so that a failure leaves no folder.
    """
    draft = _nearest_existing(folder) / _DRAFTS.replace("*", secrets.token_hex(8))
    try:
        yield draft
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)
