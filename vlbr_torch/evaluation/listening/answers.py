"""Read listeners' answers, as the page saves them or as a spreadsheet has saved them again."""

import csv
import io
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.tables import FORMULA
from vlbr_torch.io.text import read_text

log = logging.getLogger(__name__)

DMOS, ABX, PREFERENCE = TESTS = ("dmos", "abx", "preference")

_NEEDED = ("listener", "test", "trial", "file", "a", "b", "outcome")


class Answer(NamedTuple):
    """A row of a listener's file. The last four fields are empty in files that lack them."""

    listener: str
    test: str
    trial: str
    file: str
    a: str
    b: str
    x: str
    outcome: str
    seconds: str
    report: str
    started: str
    a_description: str
    b_description: str


def read_answers(paths: Sequence[Path]) -> list[Answer]:
    """Each answer once, with every system under a name that tells it from all the others."""
    answers: dict[tuple[str, ...], Answer] = {}
    for path in paths:
        for answer in _read_file(path):
            if answers.setdefault(_trial_key(answer), answer).outcome != answer.outcome:
                raise VlbrError(
                    f"{path}: trial {answer.trial} of {answer.listener}'s {answer.test} test has "
                    "two different outcomes; keep one of its rows"
                )
    if not answers:
        raise VlbrError(f"{paths[0]}: holds no answers")
    return _with_distinct_names(_without_abandoned_runs(list(answers.values())))


def _trial_key(answer: Answer) -> tuple[str, ...]:
    """What a row shares with its repeats, even if a spreadsheet has turned the name 007 into 7."""
    if answer.started:
        return answer.report, answer.started, answer.test, answer.trial
    return answer._replace(listener=_number(answer.listener), file=_number(answer.file))


def _read_file(path: Path) -> Iterator[Answer]:
    titles, lines_above, rows = _find_header(path)
    lines_read = lines_above + rows.line_num
    try:
        for cells in rows:
            source, lines_read = f"{path}, line {lines_read + 1}", lines_above + rows.line_num
            if not any(map(str.strip, cells)):
                continue
            if set(_NEEDED) <= set(_titles(cells)):  # as in files that were joined
                titles = _titles(cells)
            elif any(map(str.strip, cells[len(titles) :])):
                raise VlbrError(f"{source}: more cells than the header has")
            else:
                yield _parse(dict(zip(titles, cells, strict=False)), source)
    except csv.Error as error:
        raise VlbrError(f"{path}, line {lines_read + 1}: not CSV: {error}") from None


def _find_header(path: Path) -> tuple[list[str], int, Any]:
    """The columns' titles, the number of their line, and a reader of the rows below."""
    file = io.StringIO(read_text(path))
    for number, line in enumerate(file, 1):
        for separator in ",;\t":
            titles = _titles(line.split(separator))
            if set(_NEEDED) <= set(titles):
                return titles, number, csv.reader(file, delimiter=separator, skipinitialspace=True)
    raise VlbrError(f"{path}: not a listener's answers; no header names {', '.join(_NEEDED)}")


def _titles(cells: Sequence[str]) -> list[str]:
    return [cell.strip().strip('"').lower() for cell in cells]


def _parse(row: dict[str, str], source: str) -> Answer:
    """The same answer however its row was saved, so that a repeat is known."""
    answer = Answer(*(_text(row.get(title, "")) for title in Answer._fields))
    test, outcome = answer.test.lower(), answer.outcome
    if test not in TESTS:
        raise VlbrError(f"{source}: the test is {answer.test!r}, not one of {', '.join(TESTS)}")
    if "outcome" not in row or not (answer.a and answer.b):
        raise VlbrError(f"{source}: the row lacks a system or its outcome")
    if test != PREFERENCE:
        outcome = _number(outcome).lower()
    outcomes = {DMOS: [*"12345"], ABX: ["right", "wrong"], PREFERENCE: [answer.a, answer.b, ""]}
    if outcome not in outcomes[test]:
        expected = ", ".join(map(repr, outcomes[test]))
        raise VlbrError(f"{source}: the outcome is {answer.outcome!r}, not one of {expected}")
    return answer._replace(
        listener=answer.listener.casefold(),
        test=test,
        trial=_number(answer.trial),
        outcome=outcome,
        seconds=_number(answer.seconds),
    )


def _text(cell: str) -> str:
    """Without the apostrophe that kept it from running as a formula."""
    return unicodedata.normalize("NFC", re.sub(f"^'{FORMULA}", "", cell).strip())


def _number(text: str) -> str:
    """One spelling for 3, 3.0 and 3,0."""
    with suppress(ValueError):
        return f"{float(text.replace(',', '.')):.15g}"
    return text


def _without_abandoned_runs(answers: Sequence[Answer]) -> list[Answer]:
    """Leave out a run if a longer one by its listener holds all of its trials again.

    Where a file does not say when a run started, one starts at each trial 1.
    """
    runs: defaultdict[tuple[str, ...], defaultdict[object, list[Answer]]]
    runs = defaultdict(lambda: defaultdict(list))
    for answer in answers:
        own_runs = runs[answer.listener, answer.test, answer.report]
        latest = len(own_runs) + (answer.trial == "1" or not own_runs)
        own_runs[answer.started or latest].append(answer)

    kept = []
    for (listener, test, _), own_runs in runs.items():
        heard = [{(row.file, *sorted((row.a, row.b))) for row in run} for run in own_runs.values()]
        for run, trials in zip(own_runs.values(), heard, strict=True):
            if any(trials < other for other in heard):
                log.warning(
                    "%s: began %s again; the %d answers of its unfinished run are left out",
                    listener,
                    test,
                    len(run),
                )
            else:
                kept += run
    return kept


def _with_distinct_names(answers: Sequence[Answer]) -> list[Answer]:
    """Add its description to a name that stands for different systems in different reports."""
    descriptions = defaultdict(set)
    for answer in answers:
        descriptions[answer.a].add(answer.a_description)
        descriptions[answer.b].add(answer.b_description)

    def label(name: str, description: str) -> str:
        return f"{name} [{description}]" if description and len(descriptions[name]) > 1 else name

    renamed = []
    for answer in answers:
        a, b = label(answer.a, answer.a_description), label(answer.b, answer.b_description)
        outcome = answer.outcome
        if answer.test == PREFERENCE:
            outcome = {answer.a: a, answer.b: b, "": ""}[outcome]
        renamed.append(answer._replace(a=a, b=b, outcome=outcome))
    return renamed
