"""The files of a corpus that say what is said in each recording, and by whom."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path, PureWindowsPath

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.tables import Row, has_audio_suffix, locate, read_table
from vlbr_torch.io.text import read_text
from vlbr_torch.training.data.kaldi import NOT_WORDS, lines

log = logging.getLogger(__name__)

_TABLES = re.compile(r"(metadata|transcript(ion)?s?)\.(txt|tsv|csv)", re.IGNORECASE)
#: Under any other name, a table may be about anything, and counts only if its header says so.
_SHEETS = (".tsv", ".csv")
_PAIR = r"(?P<name>\S+)(?P<text>.*)", "a name and a text"
#: Lists with a form of their own: their names, a line, and how many folders up the corpus is.
_LISTS = (
    (r"txt\.done\.data", (r'\(\s*(?P<name>\S+)\s+["“](?P<text>.*)["”]\s*\)', '( name "text" )'), 1),
    (r".*\.transcription", (r"(?P<text>.*)\((?P<name>[^()\s]+)\)", "text (name)"), 1),
    (r".*\.trans\.txt|text", _PAIR, 0),
)
#: Common Voice's clips that listeners have not found to match their sentences.
_UNVALIDATED = ("other.tsv", "invalidated.tsv")
_NOTHING = Row("", "", "", "")


def found_rows(table: Path, rows: Iterable[Row] | None = None) -> Iterator[tuple[Path, Row]]:
    """The recordings of a table. Those that do not exist are named in one warning."""
    missing = []
    for row in read_table(table) if rows is None else rows:
        if path := locate(table, row.name):
            yield Path(os.path.normpath(path)), row
        else:
            missing.append(row.name)
    _warn_missing(table, missing)


def _warn_missing(table: Path, names: list[str]) -> None:
    if names := [name[:200] for name in names if not name.startswith("#")]:
        log.warning("%s: no such recordings: %s", table, some_of(names))


def _stem(name: str) -> str:
    file = PureWindowsPath(unicodedata.normalize("NFC", name))  # which takes either slash
    return file.stem if has_audio_suffix(name) else file.name


class Listings:
    """What the lists among a corpus's files say about its recordings.

    A row is kept under the file that it names, or else under its list's folder and its bare name.
    """

    def __init__(self, files: list[Path], transcribed: bool) -> None:
        self._transcribed = transcribed
        self._stems = {unicodedata.normalize("NFC", path.stem) for path in files}
        self._rows: dict[Path | tuple[Path, str], Row] = {}
        self._others: dict[Path, Row] = {}
        for path in files:
            try:
                self._read(path)
            except VlbrError as error:
                is_other = path.suffix.lower() in _SHEETS and not _TABLES.fullmatch(path.name)
                if transcribed and not is_other:
                    raise
                log.warning("passed over %s", error)

    def row(self, recording: Path) -> Row:
        """A recording's text and speaker. Its ``source`` is empty if nothing gives a text."""
        stem = unicodedata.normalize("NFC", recording.stem)
        keys = (recording, *((folder, stem) for folder in recording.parents))
        rows = (self._rows[key] for key in keys if key in self._rows)
        row = next(rows, self._others.get(recording, _NOTHING))
        for suffix in (".txt", ".TXT", ".lab") if self._transcribed else ():
            if (path := recording.with_suffix(suffix)).is_file():
                return row._replace(text=read_text(path), source=str(path))
        return row

    def _read(self, path: Path) -> None:
        if _TABLES.fullmatch(path.name):
            missing = []
            for row in read_table(path):
                found = locate(path, row.name)
                if not found and _stem(row.name) not in self._stems:
                    missing.append(row.name)
                self._add(Path(os.path.normpath(found)) if found else path.parent, row, bool(found))
            _warn_missing(path, missing)
        elif path.suffix.lower() in _SHEETS:
            is_doubtful = path.name in _UNVALIDATED and (path.parent / "clips").is_dir()
            for recording, row in found_rows(path, read_table(path, needs_header=True)):
                self._others.setdefault(
                    recording, row._replace(text="", source="") if is_doubtful else row
                )
        elif self._transcribed and not (path.parent / "wav.scp").exists():
            for name, (form, expected), height in _LISTS:
                for line, source in lines(path) if re.fullmatch(name, path.name) else ():
                    if not (found_line := re.fullmatch(form, line)):
                        raise VlbrError(f"{source}: expected {expected}")
                    text = NOT_WORDS.sub("", found_line["text"].replace('\\"', '"')).strip()
                    self._add(path.parents[height], Row(found_line["name"], text, "", source))

    def _add(self, place: Path, row: Row, is_file: bool = False) -> None:
        key = place if is_file else (place, _stem(row.name))
        first = self._rows.setdefault(key, row)
        if first.text != row.text:
            raise VlbrError(f"{row.source}: {row.name} already has another text, at {first.source}")
