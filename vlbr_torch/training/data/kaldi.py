"""Kaldi's data folders: ``wav.scp``, and perhaps ``text``, ``utt2spk`` and ``segments``."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import Row
from vlbr_torch.io.text import read_text

#: Such as ``<unk>``, ``[noise]`` and Sphinx's ``<s>``.
NOT_WORDS = re.compile(r"(?<!\S)(<\S*>|\[\S*\])(?!\S)")


def read_kaldi(folder: Path) -> Iterator[tuple[Row, Path, tuple[float, float] | None]]:
    """Each utterance, its recording, and its span in seconds if it is only a part of that."""
    recordings = {key: _file(folder, *entry) for key, entry in _read(folder / "wav.scp").items()}
    texts, speakers, segments = (_read(folder / name) for name in ("text", "utt2spk", "segments"))
    for key in segments or recordings:
        path, span = _segment(recordings, *segments[key]) if segments else (recordings[key], None)
        text, source = texts.get(key, ("", ""))
        yield Row(key, NOT_WORDS.sub("", text), speakers.get(key, [""])[0], source), path, span


def lines(path: Path) -> Iterator[tuple[str, str]]:
    """Each line that holds anything but a comment, and where it stands."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if re.search(r"\w", line) and not line.lstrip().startswith("#"):
            yield line.strip(), f"{path}, line {number}"


def _read(path: Path) -> dict[str, tuple[str, str]]:
    """For the key that starts each line, the rest of the line and where it stands."""
    entries: dict[str, tuple[str, str]] = {}
    for line, source in lines(path) if path.is_file() else ():
        key = line.split()[0]
        first, place = entries.setdefault(key, (value := line[len(key) :].strip(), source))
        if first != value:
            raise VlbrError(f"{source}: {key} already has another entry, at {place}")
    if not entries and path.is_file() and path.name in ("wav.scp", "segments"):
        raise VlbrError(f"{path}: is empty")
    return entries


def _file(folder: Path, name: str, source: str) -> Path:
    if name.endswith("|") or name.startswith("|"):
        raise VlbrError(f"{source}: commands are never run; give the path of an audio file")
    # A path is relative to where Kaldi is run, which is usually a folder or two above.
    paths = [base / name.strip('"') for base in (folder, *folder.parents[:3], Path.cwd())]
    return next(filter(os.path.isfile, paths), paths[0])


def _segment(
    recordings: dict[str, Path], entry: str, source: str
) -> tuple[Path, tuple[float, float]]:
    try:
        recording, *times = entry.split()
        start, end = map(float, times)
    except ValueError:
        raise VlbrError(f"{source}: expected an utterance, a recording, start and end") from None
    if recording not in recordings:
        raise VlbrError(f"{source}: wav.scp has no recording {recording}")
    end = math.inf if end == -1 else end
    if not 0 <= start < end:
        raise VlbrError(f"{source}: the start must be 0 s or more, and before the end")
    return recordings[recording], (start, end)
