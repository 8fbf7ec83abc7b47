"""The files of a corpus that say what is said in each recording, and by whom."""

import logging
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import soundfile

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import Row, has_audio_suffix, locate, read_table
from vlbr_torch.io.text import read_text
from vlbr_torch.training.data.kaldi import filled_lines

log = logging.getLogger(__name__)

_TABLES = re.compile(r"(metadata|transcript(ion)?s?)\.(txt|tsv|csv)", re.IGNORECASE)
#: Under any other name, a table may be about anything, and counts only if its header says so.
_SHEETS = (".tsv", ".csv")
#: Festvox's prompts, of which a speaker need not have read all.
_PROMPTS = "txt.done.data"
_PAIR = r"(?P<name>\S+)(?P<text>.*)", "a name and a text"
#: Lists with a form of their own: their names, a line, and how many folders up the corpus is.
_LISTS = (
    (_PROMPTS, (r'\(\s*(?P<name>\S+)\s+["“](?P<text>.*)["”]\s*\)', '( name "text" )'), 1),
    (r".*\.transcription", (r"(?P<text>.*)\((?P<name>[^()\s]+)\)", "text (name)"), 1),
    (r".*\.trans\.txt|text", _PAIR, 0),
)
#: Common Voice's clips that listeners have not found to match their sentences.
_UNCONFIRMED = ("other.tsv", "invalidated.tsv")
#: A start, an end and a text, as TIMIT, HTK and Audacity write them.
_TIMED = re.compile(r"\s*(\d+(?:\.\d+)?)\s+(\d+(?:\.\d+)?)\s+(.*)")
_NOTHING = Row("", "", "", "")


def named_path(table: Path, name: str) -> Path:
    """The file that a table names, or where it would be if it existed."""
    return Path(os.path.normpath(locate(table, name) or table.parent / name[:200]))


def stem_of(name: str) -> str:
    """A recording's name without its folder and suffix."""
    file = PureWindowsPath(unicodedata.normalize("NFC", name))  # which takes either slash
    return file.stem if has_audio_suffix(name) else file.name


class Listings:
    """What the lists among a corpus's files say about its recordings.

    A row is kept under the file that it names, or else under its list's folder and its bare name.

    Attributes:
        missing: For each recording that is listed and does not exist, the list.
        unconfirmed: The recordings whose text is known and not to be trusted.
    """

    def __init__(self, files: list[Path], transcribed: bool) -> None:
        self.missing: dict[Path, Path] = {}
        self.unconfirmed: set[Path] = set()
        self._transcribed = transcribed
        self._stems = {unicodedata.normalize("NFC", path.stem) for path in files}
        self._rows: dict[Path | tuple[Path, str], Row] = {}
        self._others: dict[Path, Row] = {}
        self._unread_sheets: list[VlbrError] = []
        for path in files:
            try:
                self._read(path)
            except VlbrError as error:
                is_other = path.suffix.lower() in _SHEETS and not _TABLES.fullmatch(path.name)
                if transcribed and not is_other:
                    raise
                log.warning("passed over %s", error)
                self._unread_sheets.append(error)

    def row(self, recording: Path) -> Row:
        """A recording's text and speaker. Its ``source`` is empty if nothing gives a text."""
        stem = unicodedata.normalize("NFC", recording.stem)
        keys = (recording, *((folder, stem) for folder in recording.parents))
        rows = (self._rows[key] for key in keys if key in self._rows)
        row = next(rows, self._others.get(recording, _NOTHING))
        if not self._transcribed:
            return row
        for path in map(recording.with_suffix, (".txt", ".TXT", ".lab")):
            if path.is_file() and (text := _read_transcript(path, recording)) is not None:
                return row._replace(text=text, source=str(path))
        if not row.source and self._unread_sheets:  # one of which may well hold its text
            raise self._unread_sheets[0]
        return row

    def _read(self, path: Path) -> None:
        if _TABLES.fullmatch(path.name):
            for row in read_table(path, needs_text=self._transcribed):
                if locate(path, row.name):
                    self._add(named_path(path, row.name), row)
                else:
                    self._add_by_name(path, path.parent, row)
        elif path.suffix.lower() in _SHEETS:
            self._read_sheet(path)
        elif self._transcribed and not (path.parent / "wav.scp").exists():
            for name, (form, expected), height in _LISTS:
                for line, source in filled_lines(path) if re.fullmatch(name, path.name) else ():
                    if not (match := re.fullmatch(form, line)):
                        raise VlbrError(f"{source}: expected {expected}")
                    row = Row(match["name"], match["text"].replace('\\"', '"').strip(), "", source)
                    self._add_by_name(path, path.parents[height], row)

    def _read_sheet(self, path: Path) -> None:
        is_unconfirmed = path.name in _UNCONFIRMED and (path.parent / "clips").is_dir()
        for row in read_table(path, needs_header=True, needs_text=self._transcribed):
            recording = named_path(path, row.name)
            if is_unconfirmed:
                self.unconfirmed.add(recording)
                self._others.setdefault(recording, row._replace(text="", source=""))
            elif os.path.isfile(recording):  # noqa: PTH113  (Path.is_file raises on a long name)
                self._others.setdefault(recording, row)
            elif not row.name.startswith("#"):
                self.missing[recording] = path

    def _add_by_name(self, listing: Path, folder: Path, row: Row) -> None:
        stem = stem_of(row.name)
        self._add((folder, stem), row)
        if stem not in self._stems and listing.name != _PROMPTS and not row.name.startswith("#"):
            self.missing[named_path(listing, row.name)] = listing

    def _add(self, key: Path | tuple[Path, str], row: Row) -> None:
        first = self._rows.setdefault(key, row)
        if first.text != row.text:
            raise VlbrError(f"{row.source}: {row.name} already has another text, at {first.source}")


def _read_transcript(path: Path, recording: Path) -> str | None:
    """The text of a file beside a recording, without times. HTK's timed labels give None."""
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip()]
    timed = [match for match in map(_TIMED.fullmatch, lines) if match]
    if not timed or len(timed) < len(lines):
        return text
    if len(timed) == 1:
        return timed[0][3] if _is_length_in_samples(float(timed[0][2]), recording) else text
    if not all(re.search(r"[^\W\d]", match[3]) for match in timed):  # digits that were read out
        return text
    return None if path.suffix == ".lab" else " ".join(match[3] for match in timed)


def _is_length_in_samples(number: float, recording: Path) -> bool:
    """Whether it about is, at the recording's own rate or at TIMIT's."""
    with suppress(soundfile.SoundFileError):
        sound = soundfile.info(os.fsencode(recording))
        lengths = sound.frames, sound.duration * SAMPLE_RATE
        return any(length / 2 < number < length * 2 for length in lengths)
    return False
