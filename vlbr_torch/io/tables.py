"""Tables of recordings and their transcripts, as people, spreadsheets and corpora write them."""

import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.cells import AUDIO_SUFFIX, GAPS, SPACE, Record, read_records, split_line
from vlbr_torch.io.folders import AUDIO_SUFFIXES
from vlbr_torch.io.json_lines import JSON_SUFFIXES, read_objects
from vlbr_torch.io.text import read_text
from vlbr_torch.io.times import Span, read_span, time_columns
from vlbr_torch.io.transcripts import without_marks

log = logging.getLogger(__name__)

TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".tab", ".psv", ".lst", ".list", *JSON_SUFFIXES)

_TRANSCRIPT = r"(raw)?(text|sentence|transcript|transcription)s?"
#: These may also be what a speaker was asked, so they count only if no other column may be text.
_PROMPT = r"prompt|words|utterance|reference|caption"
_MAY_BE_TEXT = re.compile(
    r"(transcript|(?<!con)text|sentence|said|spoken|response|answer)(?!.*id$)"
)
#: The titles of each column, the best first, without case, spaces or punctuation.
_TITLES = {
    "name": (
        r"(audio|wav|sound|clip|recording)?(file|path|filepath|filename)|audio|wav|clip|recording",
        r"(audio|clip|recording|utterance)?name",
        r"(utt|utterance|file|audio|clip|recording)?id|key",
    ),
    "text": (
        r"normali[sz]ed(text|transcript|transcription)|(text|transcript|transcription)normali[sz]ed",
        _TRANSCRIPT,
        rf"{_TRANSCRIPT}\d+",
        _PROMPT,
    ),
    "speaker": (r"(speaker|spk|client|talker|reader)(id|name)?",),
    "split": (r"split|subset|set|part|partition",),
}
_SEPARATORS = "\t|;,"
_NAMES_FILE = re.compile(rf"\S{AUDIO_SUFFIX}(?![\w.])")
#: A header is looked for in so many lines.
_OPENING = 30
_ADD_HEADER = "add a header that names the columns `file` and `text`"


class Row(NamedTuple):
    """A recording as a table names it, or the ``span`` of one, perhaps in one ``channel``.

    ``source`` is the table and the line, for messages.
    """

    name: str
    text: str
    speaker: str
    source: str
    span: Span | None = None
    channel: int | None = None


class _Header(NamedTuple):
    """The line of titles, counted from 1, and the places of the columns that `_TITLES` knows."""

    line: int
    separator: str
    titles: list[str]
    columns: dict[str, int]


def read_table(path: str | Path, needs_header: bool = False, needs_text: bool = True) -> list[Row]:
    """Read rows of a name and a text, or any columns under a header that tells which those are.

    Args:
        path: The table.
        needs_header: A table whose header says nothing of a text has no rows.
        needs_text: Refuse a header that leaves in doubt which column is the text.
    """
    if Path(path).suffix.lower() in JSON_SUFFIXES:
        return list(_json_rows(Path(path), needs_header, needs_text))
    lines, opening = _read_lines(path)
    header = _find_header(opening)
    if needs_header and not (header and ("text" in header.columns or _possible_texts(header))):
        return []
    if not header:
        separator = _find_separator(list(opening.values()), Path(path).suffix.lower())
        return list(_plain_rows(Path(path), list(read_records(lines, separator, path)), separator))
    if needs_text:
        _check_text_column(path, header)
    return list(_titled_rows(Path(path), lines, header))


def read_splits(path: Path) -> list[Row]:
    """The rows of a table that has a column such as ``split``, with that in place of the text."""
    if path.suffix.lower() in JSON_SUFFIXES:
        records = [record for record in _json_records(path) if "split" in record[0].columns]
        return [_titled_row(path, _split_as_text(header), cells) for header, cells in records]
    lines, opening = _read_lines(path)
    header = _find_header(opening)
    if not header or "split" not in header.columns:
        return []
    return list(_titled_rows(path, lines, _split_as_text(header)))


def locate(table: Path, name: str) -> Path | None:
    """The file that a table names: beside it, or in ``clips`` or ``wavs``, suffix or not."""
    forms = (unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))
    suffixes = [""] if has_audio_suffix(name) else ["", ".wav", ".flac", ".mp3"]
    for spelling in dict.fromkeys([name, *forms]):
        for folder in ("", "clips", "wavs", "wav", "audio", "audios"):
            for suffix in suffixes:
                path = table.parent / folder / (spelling + suffix)
                if os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a long name)
                    return path
    return None


def has_audio_suffix(name: str) -> bool:
    """Whether a name ends as that of a recording does."""
    return PurePosixPath(name).suffix.lower() in AUDIO_SUFFIXES


def _read_lines(path: str | Path) -> tuple[list[str], dict[int, str]]:
    """All of a table's lines, and the first few that hold anything, by their numbers."""
    lines = read_text(path, any_size=True).split("\n")
    filled = ((number, line) for number, line in enumerate(lines, 1) if re.search(r"\w", line))
    return lines, dict(islice(filled, _OPENING))


def _find_header(opening: dict[int, str]) -> _Header | None:
    """The first line that titles a name and a text, or else only a name, just above the rows."""
    rows = [number for number, line in opening.items() if _NAMES_FILE.search(line)]
    headers = [
        header
        for number, line in opening.items()
        if number not in rows
        for header in _as_headers(number, line)
    ]
    headers.sort(key=lambda header: header.separator in (SPACE, GAPS))  # a title has spaces too
    if complete := [header for header in headers if "text" in header.columns]:
        return complete[0]
    above_rows = {above for above, number in pairwise(opening) if number in rows}
    return next((header for header in headers if header.line in above_rows), None)


def _as_headers(number: int, line: str) -> Iterator[_Header]:
    """Each way to read a line as titles, among which is that of the recordings."""
    line = line.lstrip("# ")
    for separator in (*_SEPARATORS, GAPS, SPACE):
        cells = line.split() if separator == SPACE else split_line(line, separator)
        titles = [cell.strip().strip('"') for cell in cells]
        while titles and not titles[-1]:
            titles.pop()
        if len(cells) < 2:
            continue
        columns = _columns(tuple(titles))
        if "name" in columns and (separator != SPACE or len(columns) == len(titles)):
            yield _Header(number, separator, titles, columns)


@lru_cache(64)
def _columns(titles: tuple[str, ...]) -> dict[str, int]:
    plain_titles = list(map(_plain, titles))
    columns = time_columns(plain_titles)
    for key, patterns in _TITLES.items():
        for pattern in patterns:
            for place, title in enumerate(plain_titles):
                if title and re.fullmatch(pattern, title):
                    columns.setdefault(key, place)
    return columns


def _split_as_text(header: _Header) -> _Header:
    return header._replace(columns=header.columns | {"text": header.columns["split"]})


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", title).lower()


def _possible_texts(header: _Header) -> list[str]:
    return [title for title in header.titles if _MAY_BE_TEXT.search(_plain(title))]


def _check_text_column(path: str | Path, header: _Header) -> None:
    if _is_text_in_doubt(header):
        raise VlbrError(
            f"{path}, line {header.line}: cannot tell which column is the text, among "
            f"{some_of([f'`{title}`' for title in header.titles if title], 20)}; title it `text`, "
            "or add an empty column `text` if there is none"
        )


def _is_text_in_doubt(header: _Header) -> bool:
    if "text" not in header.columns:
        return sum(map(bool, header.titles)) > len(header.columns)
    title = _plain(header.titles[header.columns["text"]])
    if title[-1].isdigit():  # `transcript 1`, perhaps beside `transcript 2`
        return len(_possible_texts(header)) > 1
    return bool(re.fullmatch(_PROMPT, title) and _possible_texts(header))


def _titled_rows(path: Path, lines: list[str], header: _Header) -> Iterator[Row]:
    separator, width = header.separator, len(header.titles)
    if separator in (SPACE, GAPS):
        is_pair = header.columns == {"name": 0, "text": 1} and width == 2
        separator = SPACE if is_pair else GAPS
    # Above the header is a title, whose quotes need not match, or the rows of a sorted table.
    above = [
        Record([cell.strip().strip('"') for cell in split_line(line, separator)], number)
        for number, line in enumerate(lines[: header.line - 1], 1)
    ]
    for cells, number in above:
        row = _pick(cells, header.columns, f"{path}, line {number}")
        if row.text and has_audio_suffix(row.name) and locate(path, row.name):
            raise VlbrError(f"{row.source}: a row above the header; move the header to the top")
    for cells, number in read_records([""] * header.line + lines[header.line :], separator, path):
        source = f"{path}, line {number}"
        if separator == GAPS and len(cells) != width:
            raise VlbrError(f"{source}: cannot tell the columns apart; put tabs between them")
        if len(cells) > width:
            raise VlbrError(f"{source}: more cells than the header has; put texts in double quotes")
        if cells == header.titles:  # as in tables that were joined
            continue
        if (row := _titled_row(path, header._replace(line=number), cells)).name:
            yield row
        else:
            log.warning("%s: names no recording; passed over", source)


def _titled_row(path: Path, header: _Header, cells: list[str]) -> Row:
    """The row on the line that ``header`` has."""
    source = f"{path}, line {header.line}"
    present = {key: place for key, place in header.columns.items() if place < len(cells)}
    values = {key: cells[place] for key, place in present.items()}
    titles = {key: header.titles[place] for key, place in present.items()}
    return _pick(cells, header.columns, source)._replace(span=read_span(values, titles, source))


def _json_rows(path: Path, needs_header: bool, needs_text: bool) -> Iterator[Row]:
    for header, cells in _json_records(path):
        may_have_text = "text" in header.columns or _possible_texts(header)
        if needs_text and may_have_text:
            _check_text_column(path, header)
        if may_have_text or not needs_header:
            yield _titled_row(path, header, cells)


def _json_records(path: Path) -> list[tuple[_Header, list[str]]]:
    """Each object as a row under a header of its own. JSON about anything else has none."""
    objects: list[tuple[int, dict[str, str]]] = []
    try:
        for line, fields in read_objects(path):
            if any(re.fullmatch(_TITLES["name"][0], _plain(key)) for key in fields):
                objects.append((line, fields))
            elif objects:
                raise VlbrError(f"{path}, line {line}: has no `audio_filepath` or `file_name`")
            else:
                return []
    except VlbrError:
        if objects or path.suffix.lower() != ".json":
            raise
    if any("offset" in fields for _, fields in objects):  # NeMo leaves out an offset of 0
        objects = [(line, {"offset": ""} | fields) for line, fields in objects]
    return [
        (_Header(line, "", list(fields), _columns(tuple(fields))), list(fields.values()))
        for line, fields in objects
    ]


def _pick(cells: list[str], columns: dict[str, int], source: str) -> Row:
    values = {key: cells[place] for key, place in columns.items() if place < len(cells)}
    text = without_marks(values.get("text", ""))
    return Row(values.get("name", ""), text, values.get("speaker", ""), source)


def _find_separator(lines: list[str], suffix: str) -> str:
    """What follows the name in most lines. A text may hold any of the separators."""
    lines = [line for line in lines if not line.startswith("#")]
    word = r"[^\t|;,]++" if suffix in (".csv", ".tsv") else r"[^\s|;,]++"
    for name in (rf'.*?\S{AUDIO_SUFFIX}(?![\w.])"?+', rf'"[^"]*"|{word}'):
        matches = (re.match(rf"\s*(?:{name})[ \xa0]*+(.)", line) for line in lines)
        if votes := [match[1] if match[1] in _SEPARATORS else SPACE for match in matches if match]:
            separator = max(_SEPARATORS + SPACE, key=votes.count)
            return GAPS if separator == SPACE and _has_third_column(lines) else separator
        for separator in "\t|":
            if 2 * sum(separator in line for line in lines) > len(lines):
                return separator
        if any(map(_NAMES_FILE.search, lines)):  # which then end their lines
            return next((mark for mark in ";," if all(mark in line for line in lines)), "\t")
    return "\t"


def _has_third_column(lines: list[str]) -> bool:
    """Whether the lines are set out with spaces, so that a third cell starts at one place."""
    matches = [re.match(r"\s*\S+ {2,}\S+ {2,}", line) for line in lines]
    return len(lines) > 1 and all(matches) and len({match.end() for match in matches if match}) == 1


def _plain_rows(path: Path, records: list[Record], separator: str) -> Iterator[Row]:
    """Without a header there are two columns, or three between bars, and perhaps a title above."""
    records = _without_title(path, records, separator)
    triples = [record for record in records if len(record.cells) == 3 and record.cells[0]]
    triple_columns = _columns_of_triples(path, triples) if separator == "|" else None
    for cells, number in records:
        source = f"{path}, line {number}"
        if triple_columns and len(cells) == 3 and cells[0]:
            yield _pick(cells, triple_columns, source)
            continue
        cells = [cell for cell in cells if cell]
        if len(cells) > 2:
            advice = f"put the text in double quotes, or {_ADD_HEADER}"
            raise VlbrError(f"{source}: more than two columns; {advice}")
        if has_audio_suffix(cells[-1]) and not has_audio_suffix(cells[0]):
            cells.reverse()
        yield _pick(cells, {"name": 0, "text": 1}, source)


def _without_title(path: Path, records: list[Record], separator: str) -> list[Record]:
    """Leave out the lines that name no file, above the first that ends as a recording does."""
    opening = enumerate(records[: _OPENING + 1])
    first = next((index for index, (cells, _) in opening if any(map(has_audio_suffix, cells))), 0)
    rows = []
    for record in records[:first]:
        cells = [cell for cell in record.cells if cell]
        if locate(path, cells[0]):
            rows.append(record)
        elif len(cells) > 1 and separator != SPACE:
            log.warning("%s, line %d: names no recording; taking it for a title", path, record.line)
    return rows + records[first:]


def _columns_of_triples(path: Path, triples: list[Record]) -> dict[str, int]:
    """Tell LJSpeech's ``name|text|spelled-out text`` from a text before or after its speaker."""
    pairs = [(cells[1], cells[2]) for cells, _ in triples if cells[1]]
    alike = sum(bool(_words(second) & _words(third)) for second, third in pairs)
    if 2 * alike >= len(pairs):
        return {"name": 0, "text": 2}
    seconds, thirds = zip(*pairs, strict=True)
    second_has_phrases = any(" " in cell for cell in seconds)
    third_has_phrases = any(" " in cell for cell in thirds)
    if third_has_phrases and not second_has_phrases:
        return {"name": 0, "speaker": 1, "text": 2}
    if not third_has_phrases and (second_has_phrases or all(map(str.isdigit, thirds))):
        return {"name": 0, "text": 1, "speaker": 2}
    if all(map(str.isdigit, seconds)):
        return {"name": 0, "text": 2}
    raise VlbrError(f"{path}, line {triples[0].line}: cannot tell which is the text; {_ADD_HEADER}")


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W\d]+", text.casefold()))
