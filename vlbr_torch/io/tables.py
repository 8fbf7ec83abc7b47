"""Tables of recordings and their transcripts, as people, spreadsheets and corpora write them."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import AUDIO_SUFFIXES
from vlbr_torch.io.text import read_text

log = logging.getLogger(__name__)

TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".tab", ".psv", ".lst", ".list")

#: The titles of each column, the best first, without case, spaces or punctuation.
_TITLES = {
    "name": (
        r"(audio|wav|sound|clip|recording)?(file|path|filepath|filename)|audio|wav|clip|recording",
        r"(audio|clip|recording|utterance)?name",
        r"(utt|utterance|file|audio|clip|recording)?id|key",
    ),
    "text": (
        r"normali[sz]ed(text|transcript|transcription)",
        r"(raw)?(text|sentence|transcript|transcription)s?",
        r"prompt|words|utterance|reference|caption",
    ),
    "speaker": (r"(speaker|spk|client|talker|reader)(id|name)?",),
}
_SEPARATORS = "\t|;,"
_FILE = rf"(?i:{'|'.join(map(re.escape, AUDIO_SUFFIXES))})"
_NAMES_FILE = re.compile(rf"\S{_FILE}(?![\w.])")
_COMMENT = re.compile(r"[ \t]*#\s.*\n?|(#+|```\w*)(\n|\Z)")
#: A header is looked for in so many lines.
_OPENING = 30
_HINT = "put the text in double quotes, or add a header that names the columns `file` and `text`"


class Row(NamedTuple):
    """A recording as a table names it. ``source`` is the table and the line, for messages."""

    name: str
    text: str
    speaker: str
    source: str


def read_table(path: str | Path, needs_header: bool = False) -> list[Row]:
    """Read rows of a name and a text, or any columns under a header that tells which those are.

    With ``needs_header``, a table without a column titled as text has no rows.
    """
    text = read_text(path, any_size=True)
    opening = [line[0] for line in islice(re.finditer(r".*\w.*", text), _OPENING)]
    separator, header, columns = _find_header(opening)
    if needs_header and "text" not in columns:
        return []
    separator = separator or _find_separator(opening, Path(path).suffix.lower())
    start = re.search(f"^[# ]*({re.escape(header.lstrip('# '))})$", text, re.M) if header else None
    records = _records(text, start.start(1) if start else 0, separator, path)
    if not header:
        return list(_plain_rows(Path(path), records, separator))
    titles, _ = next(records)
    if "text" not in columns and len(titles) > len(columns):
        log.warning("%s: no column is titled text, sentence or transcript; reading no text", path)
    rows = []
    for cells, source in records:
        if any(cells[len(titles) :]):
            raise VlbrError(f"{source}: more cells than the header has; put texts in double quotes")
        if cells != titles:  # as in tables that were joined
            name, said, speaker = (
                "".join(cells[columns[key] :][:1]) if key in columns else "" for key in _TITLES
            )
            if name:
                rows.append(Row(name, said, speaker, source))
            else:
                log.warning("%s: names no recording; passed over", source)
    return rows


def locate(table: Path, name: str) -> Path | None:
    """The file that a table names: beside it, or in ``clips`` or ``wavs``, suffix or not."""
    forms = (unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))
    suffixes = [""] if has_audio_suffix(name) else ["", ".wav", ".flac", ".mp3"]
    for spelling in dict.fromkeys([name, *forms]):
        for folder in ("", "clips", "wavs", "wav", "audio"):
            for suffix in suffixes:
                path = table.parent / folder / (spelling + suffix)
                if os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a long name)
                    return path
    return None


def has_audio_suffix(name: str) -> bool:
    """Whether a name ends as that of a recording does."""
    return PurePosixPath(name).suffix.lower() in AUDIO_SUFFIXES


def _find_header(lines: list[str]) -> tuple[str, str, dict[str, int]]:
    """The separator, the line of titles and the places of the columns, if there is a header."""
    rows = (i for i, line in enumerate(lines) if _NAMES_FILE.search(line) and line[0] != "#")
    first_row = next(rows, None)
    for index, line in enumerate(lines[:first_row]):
        for separator in _SEPARATORS:
            titles = [re.sub(r"[\W_]", "", cell).lower() for cell in line.split(separator)]
            columns = {}
            for key, patterns in _TITLES.items():
                places = (i for p in patterns for i, t in enumerate(titles) if re.fullmatch(p, t))
                if (place := next(places, None)) is not None:
                    columns[key] = place
            is_last = index + 1 == first_row and len(titles) > 1
            if "name" in columns and ("text" in columns or is_last):
                return separator, line, columns
    return "", "", {}


def _find_separator(lines: list[str], suffix: str) -> str:
    """What follows the name in most lines. A text may hold any of the separators."""
    lines = [line for line in lines if not line.startswith("#")]
    word = r"[^\t|;,]++" if suffix in (".csv", ".tsv") else r"[^\s|;,]++"
    for name in (rf'.*?\S{_FILE}(?![\w.])"?+', rf'"[^"]*"|{word}'):
        found = (re.match(rf"\s*(?:{name})[ \xa0]*+(.)", line) for line in lines)
        if votes := [each[1] if each[1] in _SEPARATORS else " " for each in found if each]:
            return max(_SEPARATORS + " ", key=votes.count)
        for separator in "\t|":
            if 2 * sum(separator in line for line in lines) > len(lines):
                return separator
        if any(map(_NAMES_FILE.search, lines)):  # which then end their lines
            return next((each for each in ";," if all(each in line for line in lines)), "\t")
    return "\t"


def _records(
    text: str, position: int, separator: str, path: str | Path
) -> Iterator[tuple[list[str], str]]:
    """The cells of each row that holds anything, and where it stands.

    Quotes enclose a cell only if they are around all of it. So a text that merely starts with one,
    as many do in Common Voice, is kept as it is, which the `csv` module would not do.
    """
    mark, pad = re.escape(separator), r"[ \xa0]*+" if separator in "\t|" else r"[ \t\xa0]*+"
    inside = r'(?:[^"]|"")*+' if separator in ",;" else rf'(?:[^"\n]|"")*+|(?:[^"{mark}]|"")*+'
    cell = re.compile(rf'{pad}(?:"({inside})"{pad}|([^{mark}\n]*+))({mark}|\n|\Z)')
    pair = re.compile(rf"[^\S\n]*(.*?{_FILE}(?!\S)|\S*)(.*)\n?")
    number = text.count("\n", 0, position) + 1
    while position < len(text):
        start, cells, source = position, [], f"{path}, line {number}"
        if comment := _COMMENT.match(text, position):
            position = comment.end()
        elif separator == " " and (found := pair.match(text, position)):
            position, cells = found.end(), [found[1].strip(), found[2].strip()]
        else:
            while found := cell.match(text, position):
                quoted, plain, end = found.groups()
                if separator in ",;" and plain and plain[0] == '"' and plain.count('"') % 2:
                    raise VlbrError(f"{source}: a quoted text does not end")
                cells.append((plain if quoted is None else quoted.replace('""', '"')).strip())
                position = found.end()
                if end != separator:
                    break
        number += text.count("\n", start, position)
        if any(cells):
            yield cells, source


def _plain_rows(
    path: Path, records: Iterator[tuple[list[str], str]], separator: str
) -> Iterator[Row]:
    """Without a header there are two columns, or LJSpeech's three, and perhaps a title above."""
    rows = [([cell for cell in cells if cell], source) for cells, source in records]
    first = next((i for i, (cells, _) in enumerate(rows) if any(map(has_audio_suffix, cells))), 0)
    for index, (cells, source) in enumerate(rows):
        if index < first <= _OPENING and not locate(path, cells[0]):
            if len(cells) > 1 and separator != " ":
                log.warning("%s: names no recording; taking it for a title", source)
            continue
        if len(cells) > 2 + (separator == "|"):
            raise VlbrError(f"{source}: more than two columns; {_HINT}")
        if has_audio_suffix(cells[-1]) and not has_audio_suffix(cells[0]):
            cells.reverse()
        yield Row(cells[0], cells[-1] if cells[1:] else "", "", source)
