"""The files of a corpus that say what is said in each recording, and by whom."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import soundfile

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.json_lines import JSON_SUFFIXES
from vlbr_torch.io.tables import Row, has_audio_suffix, locate, read_table
from vlbr_torch.io.text import read_text
from vlbr_torch.io.times import Span
from vlbr_torch.phonetics.textgrid import Interval
from vlbr_torch.training.data.kaldi import filled_lines
from vlbr_torch.training.data.timed import are_phrases, read_textgrid, utterances_of_words

log = logging.getLogger(__name__)

_TABLES = re.compile(r"(metadata|transcript(ion)?s?)\.(txt|tsv|csv)", re.IGNORECASE)
#: Under any other name, a table may be about anything, and counts only if its header says so.
SHEETS = (".tsv", ".csv", *JSON_SUFFIXES)
#: LibriTTS's tables repeat the text that lies beside each recording.
_LIBRITTS_TABLES = re.compile(r"\d+_\d+\.(trans|book)\.tsv")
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
    located = locate(table, name)
    path = Path(os.path.normpath(located or table.parent / name[:200]))
    return located.resolve() if located and not path.is_file() else path  # `..` out of a link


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
        self._timed: dict[Path, list[Row]] = defaultdict(list)
        self._unread_sheets: list[VlbrError] = []
        for path in files:
            try:
                self._read(path)
            except VlbrError as error:
                is_other = path.suffix.lower() in SHEETS and not _TABLES.fullmatch(path.name)
                if transcribed and not is_other:
                    raise
                log.warning("passed over %s", error)
                self._unread_sheets.append(error)

    def rows(self, recording: Path) -> list[Row]:
        """A recording's text and speaker, or those of each of its timed parts.

        The ``source`` is empty if nothing gives a text.
        """
        if recording in self._timed:
            return self._timed[recording]
        stem = unicodedata.normalize("NFC", recording.stem)
        keys = (recording, *((folder, stem) for folder in recording.parents))
        rows = (self._rows[key] for key in keys if key in self._rows)
        row = next(rows, self._others.get(recording, _NOTHING))
        if not self._transcribed:
            return [row]
        for path in _transcript_paths(recording):
            if path.is_file() and (transcripts := _read_transcript(path, recording)):
                return [row._replace(text=t, source=str(path), span=s) for t, s in transcripts]
        if row.source:
            return [row]
        for path in map(recording.with_suffix, (".TextGrid", ".textgrid", ".Textgrid")):
            if path.is_file():
                return read_textgrid(path, recording) or [row]
        if self._unread_sheets:  # one of which may well hold its text
            raise self._unread_sheets[0]
        return [row]

    def _read(self, path: Path) -> None:
        if _TABLES.fullmatch(path.name):
            for row in read_table(path, needs_text=self._transcribed):
                if not locate(path, row.name):
                    self._add_by_name(path, path.parent, row)
                elif row.span:
                    self._add_timed(named_path(path, row.name), row)
                else:
                    self._add(named_path(path, row.name), row)
        elif path.suffix.lower() in SHEETS and not _LIBRITTS_TABLES.fullmatch(path.name):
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
            elif not os.path.isfile(recording):  # noqa: PTH113  (Path's raises on a long name)
                if not row.name.startswith("#"):
                    self.missing[recording] = path
            elif row.span:
                self._add_timed(recording, row)
            else:
                self._others.setdefault(recording, row)

    def _add_timed(self, recording: Path, row: Row) -> None:
        key = recording, f"{row.speaker} {row.span}"
        if key not in self._rows:  # or else another table has listed it
            self._timed[recording].append(row)
        self._add(key, row)

    def _add_by_name(self, listing: Path, folder: Path, row: Row) -> None:
        stem = stem_of(row.name)
        self._add((folder, stem), row)
        if stem not in self._stems and listing.name != _PROMPTS and not row.name.startswith("#"):
            self.missing[named_path(listing, row.name)] = listing

    def _add(self, key: Path | tuple[Path, str], row: Row) -> None:
        first = self._rows.setdefault(key, row)
        if first.text != row.text:
            raise VlbrError(f"{row.source}: {row.name} already has another text, at {first.source}")


def _transcript_paths(recording: Path) -> Iterator[Path]:
    """Where a recording's own text may be: beside it, as in LibriTTS too, or where VCTK has it."""
    yield from map(recording.with_suffix, (".txt", ".TXT", ".lab", ".normalized.txt"))
    speaker = recording.parent
    name = re.sub("_mic[12]$", "", recording.stem)
    if speaker.parent.name.startswith("wav"):
        yield speaker.parent.parent / "txt" / speaker.name / f"{name}.txt"


def _read_transcript(path: Path, recording: Path) -> list[tuple[str, Span | None]]:
    """The text of a file beside a recording, or that of each phrase that it gives times for.

    HTK's timed labels give none.
    """
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip()]
    matches = [match for match in map(_TIMED.fullmatch, lines) if match]
    if not matches or len(matches) < len(lines):
        return [(text, None)]
    timed = [Interval(float(match[1]), float(match[2]), match[3]) for match in matches]
    is_in_seconds = all("." in match[2] for match in matches)
    if is_in_seconds and "\t" in text and path.suffix != ".lab":  # as Audacity writes them
        if not are_phrases(timed):
            timed = utterances_of_words(timed, recording)
        return [(interval.text, (interval.start, interval.end)) for interval in timed]
    if len(timed) == 1:
        return [(timed[0].text if _is_length_in_samples(timed[0].end, recording) else text, None)]
    if not all(re.search(r"[^\W\d]", interval.text) for interval in timed):  # digits read out
        return [(text, None)]
    return [] if path.suffix == ".lab" else [(" ".join(line.text for line in timed), None)]


def _is_length_in_samples(number: float, recording: Path) -> bool:
    """Whether it about is, at the recording's own rate or at TIMIT's."""
    with suppress(soundfile.SoundFileError):
        sound = soundfile.info(os.fsencode(recording))
        lengths = sound.frames, sound.duration * SAMPLE_RATE
        return any(length / 2 < number < length * 2 for length in lengths)
    return False
