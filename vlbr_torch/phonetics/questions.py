"""HTS questions: named sets of glob patterns over a whole full-context label."""

import fnmatch
import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.io.text import read_text

log = logging.getLogger(__name__)

#: Visible characters but for the quotes, commas and braces that question files are made of.
_TOKEN = r"[!#-&(-+\--z|~\xa1-\U0010ffff]+"
_QUESTION = re.compile(rf"""QS\s+["']?({_TOKEN})["']?\s*\{{([^{{}}]*)\}}""")
_PATTERN = re.compile(rf"""\s*["']?({_TOKEN})["']?\s*""")
_STRAIGHT_QUOTES = str.maketrans("“”‘’", "\"\"''")
#: Lines of a question file that ask nothing: comments, and the numeric features of neural systems.
_NOT_QUESTIONS = ("#", "//", "CQS")
#: The other commands of an HHEd script that grows trees.
_HHED_COMMAND = re.compile(r"(RO|TR|LS|TB|ST|AU|CO|SH)(\s|$)")


class Question(NamedTuple):
    """True of a label that one of ``patterns`` matches whole. ``*`` and ``?`` are wildcards."""

    name: str
    patterns: tuple[str, ...]


def answer(questions: Sequence[Question], labels: Sequence[str]) -> Tensor:
    """The boolean answers, ``(labels, questions)``. Each distinct pattern is tried only once."""
    if not labels or not questions:
        return torch.zeros(len(labels), len(questions), dtype=torch.bool)
    # A byte for each label, held in one integer, makes the union of patterns a single `|`.
    matches: dict[str, int] = {}
    table = bytearray()
    for question in questions:
        union = 0
        for pattern in question.patterns:
            if pattern not in matches:
                matches[pattern] = int.from_bytes(_match(pattern, labels))
            union |= matches[pattern]
        table += union.to_bytes(len(labels))
    return torch.frombuffer(table, dtype=torch.bool).view(len(questions), -1).T.contiguous()


def _match(pattern: str, labels: Sequence[str]) -> list[bool]:
    if re.fullmatch(r"\*[^*?]*\*", pattern):
        inner = pattern[1:-1]
        return [inner in label for label in labels]
    match = re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
    return [match(label) is not None for label in labels]


def parse_questions(text: str, source: str) -> list[Question]:
    """Read lines such as ``QS "C-Nasal" {*-m+*,*-n+*}``. Errors name ``source`` and the line."""
    questions: dict[str, Question] = {}
    commands = []
    for number, line in enumerate(text.translate(_STRAIGHT_QUOTES).split("\n"), 1):
        line = line.strip()
        if not line or line.startswith(_NOT_QUESTIONS):
            continue
        if _HHED_COMMAND.match(line):
            commands.append(number)
            continue
        found = _QUESTION.fullmatch(line)
        pieces = [_PATTERN.fullmatch(piece) for piece in _split(found[2])] if found else []
        if found is None or not all(pieces):
            raise VlbrError(f'{source}, line {number}: expected QS "name" {{pattern,pattern}}')
        patterns = (_as_glob(piece[1]) for piece in pieces if piece)
        question = Question(found[1], tuple(patterns))
        if questions.setdefault(question.name, question) != question:
            raise VlbrError(f"{source}, line {number}: a second question named {question.name}")
    if commands:
        log.warning("%s, line %s: not used; only QS commands are read", source, some_of(commands))
    return list(questions.values())


def _split(patterns: str) -> list[str]:
    """As in HHEd, the list may stand in parentheses, and a backslash only escapes."""
    patterns = patterns.replace("\\", "").strip()
    if patterns.startswith("(") and patterns.endswith(")"):
        patterns = patterns[1:-1]
    return patterns.split(",")


def _as_glob(pattern: str) -> str:
    """Merlin's question files leave out the stars: ``-aa+`` stands for ``*-aa+*``."""
    if "*" in pattern:
        return pattern
    return f"{pattern}*" if re.fullmatch(r"[a-z#]+\^", pattern) else f"*{pattern}*"


def format_questions(questions: Iterable[Question]) -> str:
    """The questions as a tree file spells them, which is how hts_engine reads them."""
    return "".join(
        f"QS {name} {{ " + ",".join(f'"{pattern}"' for pattern in patterns) + " }\n"
        for name, patterns in questions
    )


def read_questions(path: str | Path) -> list[Question]:
    """Read a question file."""
    questions = parse_questions(read_text(path), str(path))
    if not questions:
        raise VlbrError(f"{path}: no questions (QS lines) in the file")
    return questions


def write_questions(path: str | Path, questions: Iterable[Question], force: bool = False) -> None:
    """Write a question file as the HTS demo spells it, which Merlin and nnmnkwii read too."""
    lines = (f'QS "{name}" {{{",".join(patterns)}}}\n' for name, patterns in questions)
    with atomic_write(path, force) as file:
        file.write("".join(lines).encode())
