"""Listing the files of a folder that is given as input."""

import logging
import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from vlbr_torch.errors import VlbrError, naming, some_of
from vlbr_torch.io.outputs import MARK, RUN, recorded_digests, recorded_outputs

log = logging.getLogger(__name__)

#: The most levels of subfolders that are searched.
MAX_DEPTH = 100

#: What recordings are called. Reading goes by content alone.
AUDIO_SUFFIXES = (
    ".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aiff", ".aif",
    ".aifc", ".sph", ".nist", ".au", ".caf", ".m4a", ".aac", ".webm", ".wma", ".amr", ".awb",
    ".3gp", ".3gpp", ".3g2", ".3ga", ".m4b", ".m4r", ".mp4", ".m4v", ".mov", ".mka", ".mkv",
    ".weba", ".spx", ".ogv", ".mp2", ".ac3", ".wv", ".ape", ".avi", ".wmv", ".flv",
)  # fmt: skip


def walk(
    folder: Path,
    without_outputs: bool = False,
    on_error: Callable[[VlbrError], object] = lambda error: log.warning("%s; passed over", error),
) -> Iterator[Path]:
    """The files below a folder in order of name, without the hidden ones.

    Links are followed last, so a folder that has several names is listed once, under its own.

    Args:
        folder: An error in reading this one is raised.
        without_outputs: Leave out what this package wrote into its subfolders, such as a report's
            decoded speech, which must never pass for recordings. It also leaves out the files of a
            training run whose output is the folder itself.
        on_error: Called for each subfolder that cannot be read, or that lies too deep.
    """
    files, outputs, seen = list[Path](), set[Path](), set[str]()
    real, linked = deque([folder]), deque[Path]()
    if without_outputs:
        outputs |= {folder / name for name in recorded_digests(folder, RUN)}
    while real or linked:
        parent = (real or linked).popleft()
        if (location := os.path.realpath(parent)) in seen:
            continue
        seen.add(location)
        try:
            entries = _entries(parent, depth=len(parent.parts) - len(folder.parts))
        except VlbrError as error:
            if parent == folder:
                raise
            on_error(error)
            continue
        if without_outputs and parent != folder:
            if os.path.lexists(parent / MARK):
                log.info("%s: holds the output of a training run; passed over", parent)
                continue
            outputs |= recorded_outputs(parent)
        for entry in entries:
            path = parent / entry.name
            if entry.is_dir(follow_symlinks=False):
                real.append(path)
            elif entry.is_symlink() and os.path.isdir(path):  # noqa: PTH112 (Path's can raise)
                linked.append(path)
            else:
                files.append(path)
    return iter(sorted(path for path in files if path not in outputs))


def _entries(folder: Path, depth: int) -> list[os.DirEntry[str]]:
    if depth > MAX_DEPTH:
        raise VlbrError(f"{folder}: lies more than {MAX_DEPTH} folders deep")
    with naming(folder), os.scandir(folder) as entries:
        visible = [entry for entry in entries if not entry.name.startswith(".")]
    return sorted(visible, key=lambda entry: entry.name)


def warn_passed_over(paths: Iterable[Path], cause: str) -> None:
    """Name the files of a folder that are not used, in one warning for each suffix."""
    groups = defaultdict(list)
    for path in paths:
        groups[path.suffix.lower()].append(path)
    for group in groups.values():
        log.warning("%s: %s; passed over", some_of(group), cause)
