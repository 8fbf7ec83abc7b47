"""Rows of figures, as CSV for a spreadsheet and as Markdown for a terminal."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence

#: A spreadsheet runs a cell that starts so as a formula, unless an apostrophe comes first.
FORMULA = r"(?=[\t\r\n]|\s*[-=+@＝＋－＠])"


def as_csv(rows: Sequence[Mapping[str, object]]) -> bytes:
    """UTF-8, with the first row's keys as the header. None and NaN are empty cells."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows({title: _csv_cell(value) for title, value in row.items()} for row in rows)
    return text.getvalue().encode()


def as_markdown(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose last line ends, too."""
    head, *body = map(markdown_row, (titles, *rows))
    return "\n".join([head, "|---" * len(titles) + "|", *body, ""])


def markdown_row(cells: Iterable[str]) -> str:
    """One line, whatever bars, line breaks or terminal controls the cells hold."""
    printable = ("".join(c if c.isprintable() else " " for c in cell) for cell in cells)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in printable) + " |"


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if re.match(FORMULA, value) else value
    return None if isinstance(value, float) and math.isnan(value) else value
