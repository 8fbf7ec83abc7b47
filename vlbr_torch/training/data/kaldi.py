"""Kaldi's data folders: ``wav.scp``, and the tables that may lie beside it."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import Row
from vlbr_torch.io.text import read_text

_SIDES = {"A": 0, "B": 1, "1": 0, "2": 1}
_FILE = r"""(?P<file>[^\s|;&<>$`'"-][^\s|;&<>$`'"]*|"[^"$`]+"|'[^']+')"""
_SOX_FORMAT = r"(?: -[rb] \w+| -c 1| -e [\w-]+| -t \w+| -R)*"
#: Commands that only decode a file. They are not run: the file is read.
_DECODERS = (
    rf"flac(?: -[cds]+| --(?:decode|stdout|silent|totally-silent))+ {_FILE}",
    rf"sph2pipe(?: -f (?:wav|rif)| -p| -c (?P<side>[12]))* {_FILE}",
    rf"sox(?: -t (?!raw)\w+)? {_FILE}{_SOX_FORMAT} -",
    rf"ffmpeg(?: -(?:v|loglevel) \w+| -nostdin)* -i {_FILE}"
    r"(?: -(?:ar|ab|f|acodec) \w+| -ac 1)* (?:-|pipe:1?)",
    rf"cat {_FILE}",
)


class Segment(NamedTuple):
    """Where an utterance lies. Each field is None if the folder does not say.

    Attributes:
        path: The recording.
        span: The start and the end, in seconds.
        channel: Counted from 0.
    """

    path: Path | None
    span: tuple[float, float] | None = None
    channel: int | None = None


def read_kaldi(folder: Path) -> Iterator[tuple[Row, Segment]]:
    """Each utterance that has a recording or a text."""
    entries = _read(folder / "wav.scp")
    recordings = {key: _recording(folder, *entry) for key, entry in entries.items()}
    for key, entry in _read(folder / "reco2file_and_channel").items():
        if key in recordings:
            recordings[key] = Segment(recordings[key].path, (0.0, math.inf), _side(*entry))
    texts, speakers, lines = (_read(folder / name) for name in ("text", "utt2spk", "segments"))
    segments = {key: _segment(recordings, *entry) for key, entry in lines.items()} or recordings
    for key in segments | texts:
        text, source = texts.get(key, ("", ""))
        yield Row(key, text, speakers.get(key, [""])[0], source), segments.get(key, Segment(None))


def filled_lines(path: Path) -> Iterator[tuple[str, str]]:
    """Each line that holds anything but a comment, and where it stands."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if re.search(r"\w", line) and not line.lstrip().startswith("#"):
            yield line.strip(), f"{path}, line {number}"


def _read(path: Path) -> dict[str, tuple[str, str]]:
    """For the key that starts each line, the rest of the line and where it stands."""
    entries: dict[str, tuple[str, str]] = {}
    for line, source in filled_lines(path) if path.is_file() else ():
        key = line.split()[0]
        first, place = entries.setdefault(key, (value := line[len(key) :].strip(), source))
        if first != value:
            raise VlbrError(f"{source}: {key} already has another entry, at {place}")
    if not entries and path.is_file() and path.name in ("wav.scp", "segments"):
        raise VlbrError(f"{path}: is empty")
    return entries


def _recording(folder: Path, entry: str, source: str) -> Segment:
    if not (entry.endswith("|") or entry.startswith("|")):
        return Segment(_file(folder, entry.strip('"')))
    command = re.sub(r"\s+(?=-|\|)|\t", " ", entry)
    for decoder in _DECODERS:
        if match := re.fullmatch(rf"(?:[\w./$-]*/)?{decoder} ?\|", command):
            path, side = _file(folder, match["file"].strip("'\"")), match.groupdict().get("side")
            return Segment(path, (0.0, math.inf), _SIDES[side]) if side else Segment(path)
    raise VlbrError(f"{source}: commands are never run; give the path of an audio file")


def _file(folder: Path, name: str) -> Path:
    # A path is relative to where Kaldi is run, which is usually a folder or two above.
    paths = [base / name for base in (folder, *folder.parents[:3], Path.cwd())]
    return next(filter(os.path.isfile, paths), paths[0])


def _side(entry: str, source: str) -> int:
    fields = entry.upper().split()
    if len(fields) != 2 or fields[1] not in _SIDES:
        raise VlbrError(f"{source}: expected a recording, a file's name and the side, A or B")
    return _SIDES[fields[1]]


def _segment(recordings: dict[str, Segment], entry: str, source: str) -> Segment:
    try:
        key, start_text, end_text, *rest = entry.split()
        start, end = float(start_text), float(end_text)
        (channel,) = map(int, rest or ["-1"])
    except ValueError:
        expected = "an utterance, a recording, start, end and perhaps a channel's number"
        raise VlbrError(f"{source}: expected {expected}") from None
    if key not in recordings:
        raise VlbrError(f"{source}: wav.scp has no recording {key}")
    if not 0 <= start < math.inf or math.isnan(end):
        raise VlbrError(f"{source}: the start must be 0 s or more, and the end a number")
    path, _, side = recordings[key]
    return Segment(path, (start, math.inf if end == -1 else end), channel if channel >= 0 else side)
