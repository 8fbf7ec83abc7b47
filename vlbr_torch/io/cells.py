"""Parting the lines of a table into cells."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.folders import AUDIO_SUFFIXES

#: Two ways of parting cells besides a character: a space after the name, or gaps of two or more.
SPACE, GAPS = " ", "  "
#: A pattern for the suffix of a recording.
AUDIO_SUFFIX = rf"(?i:{'|'.join(map(re.escape, AUDIO_SUFFIXES))})"

_WORD = re.compile(r"\w")
_COMMENT = re.compile(r"[ \t]*#\s|(#+|```\w*)$")
_NAME_AND_TEXT = re.compile(rf"(.*?{AUDIO_SUFFIX}(?!\S)|\S*)(.*)")


class Record(NamedTuple):
    """A row's cells, without the empty ones at its end, and the number of its first line."""

    cells: list[str]
    line: int


def read_records(lines: list[str], separator: str, path: str | Path) -> Iterator[Record]:
    """The rows that hold more than punctuation, but for comments. ``path`` is for messages."""
    index = 0
    while index < len(lines):
        line, line_count = lines[index], 1
        if _WORD.search(line) and not _COMMENT.match(line):
            if separator in (SPACE, GAPS) or '"' not in line:
                cells = split_line(line, separator)
            else:
                cells, line_count = _quoted_cells(lines, index, separator, path)
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            yield Record(cells, index + 1)
        index += line_count


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, in which quotes are text."""
    if separator == GAPS:
        return re.split(r"\s{2,}|\t", line.strip())
    if separator == SPACE and (match := _NAME_AND_TEXT.match(line.strip())):
        return list(match.groups())
    return line.split(separator)


def _quoted_cells(
    lines: list[str], index: int, separator: str, path: str | Path
) -> tuple[list[str], int]:
    """The cells of the row that starts at ``lines[index]``, and how many lines it takes.

    Quotes count only if they are as a spreadsheet writes them. Common Voice and LJSpeech quote
    nothing, and a text of theirs that starts with a quote must not swallow the rows below.
    """
    padding = rf'(?<=[^"]")[ \xa0]+(?=[{separator}]|$)'
    rest = (re.sub(padding, "", lines[number]) + "\n" for number in range(index, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    is_csv = separator in ",;"
    try:
        cells = next(reader)
        if is_csv or not any("\n" in cell and separator in cell for cell in cells):
            return cells, reader.line_num
    except csv.Error:
        cells = split_line(lines[index], separator)
        if is_csv and any(cell.lstrip()[:1] == '"' and cell.count('"') % 2 for cell in cells):
            raise VlbrError(f"{path}, line {index + 1}: a quoted text does not end") from None
    return split_line(lines[index], separator), 1
