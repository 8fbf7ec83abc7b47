"""Listing the files of a folder that is given as input."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from vlbr_torch.errors import some_of
from vlbr_torch.io.outputs import MARK, RUN, recorded_digests, recorded_outputs

log = logging.getLogger(__name__)

#: What recordings are called. Reading goes by content alone.
AUDIO_SUFFIXES = (
    ".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aiff", ".aif",
    ".aifc", ".sph", ".nist", ".au", ".caf", ".m4a", ".aac", ".webm", ".wma", ".amr", ".awb",
    ".3gp", ".3gpp", ".3g2", ".3ga", ".m4b", ".m4r", ".mp4", ".m4v", ".mov", ".mka", ".mkv",
    ".weba", ".spx", ".ogv", ".mp2", ".ac3", ".wv", ".ape", ".avi", ".wmv", ".flv",
)  # fmt: skip


def walk(folder: Path, without_outputs: bool = False) -> Iterator[Path]:
    """The files below a folder in order of name, following links, without the hidden ones.

    ``without_outputs`` leaves out what this package wrote into its subfolders, such as a report's
    decoded speech, which must never pass for recordings. It also leaves out the files of a training
    run whose output is the folder itself.
    """
    seen, outputs = set(), set()
    if without_outputs:
        outputs.update(folder / name for name in recorded_digests(folder, RUN))

    def visit(parent: Path) -> Iterator[Path]:
        seen.add(parent.resolve())
        if without_outputs and parent != folder:
            outputs.update(recorded_outputs(parent))
        for path in sorted(parent.iterdir()):
            if path.name.startswith(".") or path in outputs:
                continue
            if not path.is_dir():
                yield path
            elif without_outputs and (path / MARK).exists():
                log.info("%s: holds the output of a training run; passed over", path)
            elif path.resolve() not in seen:
                yield from visit(path)

    return visit(folder)


def warn_passed_over(paths: Iterable[Path], cause: str) -> None:
    """Name the files of a folder that are not used, in one warning for each suffix."""
    groups = defaultdict(list)
    for path in paths:
        groups[path.suffix.lower()].append(path)
    for group in groups.values():
        log.warning("%s: %s; passed over", some_of(group), cause)
