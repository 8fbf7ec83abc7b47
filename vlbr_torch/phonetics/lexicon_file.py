"""Reading a user's lexicon: a word and its ARPAbet phones on each line."""

import logging
import re
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.text import read_text
from vlbr_torch.io.transcripts import without_marks
from vlbr_torch.phonetics.arpabet import parse_arpabet
from vlbr_torch.phonetics.characters import fold

log = logging.getLogger(__name__)

_COMMENT = re.compile("(#|;;;).*")
_FIELD = re.compile(r'[^\s,;:=|"]+')
_HEADER = re.compile(r"(word|spelling)s? (phone(me)?s|pronunciation|arpabet)")
_DECIMAL_COMMA = re.compile(r"(?<=[\s;]\d),(?=\d)")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
#: Kaldi marks a phone as its word's beginning, inside, end or single one.
_WORD_POSITION = re.compile(r"(?<=.)_[bies]$")
#: The phones that Kaldi's recipes and the Montreal Forced Aligner give to what is no word.
_NOT_SPEECH = {"sil", "sp", "spn", "nsn", "lau", "pau"}


class _Row(NamedTuple):
    line: int
    word: str
    probability: float
    phones: list[str]


def read_lexicon(path: str | Path) -> dict[str, str]:
    """Read lines such as ``tomato T AH0 M AA1 T OW2``, to ARPAbet by folded spelling.

    A probability may follow the word, as in Kaldi's ``lexiconp.txt`` and the Montreal Forced
    Aligner's dictionaries; without one it is 1. A word's likeliest entry counts, or the first of
    equals. The lines that are passed over are named in the log.
    """
    rows = _rows(path)
    if not rows:
        raise VlbrError(f"{path}: no words in the lexicon")
    rows.sort(key=lambda row: -row.probability)

    entries: dict[str, str] = {}
    noises, foreign, alternatives = [], [], []
    for number, word, _, phones in rows:
        if not without_marks(word) or (phones and set(phones) <= _NOT_SPEECH):
            noises.append(number)
            continue
        arpabet = " ".join(phones).upper()
        try:
            parse_arpabet(arpabet)
        except VlbrError as error:
            raise VlbrError(f"{path}, line {number}: {error}") from None
        if any(letter.isalpha() and not letter.isascii() for letter in word):
            foreign.append(number)
        elif entries.setdefault(word, arpabet) != arpabet:
            alternatives.append(number)
    _name_unused(path, noises, "silence and noise need no entry")
    _name_unused(path, foreign, "transcripts must be in Latin letters")
    _name_unused(path, alternatives, "a word has one pronunciation, whatever its case and accents")
    return entries


def _rows(path: str | Path) -> list[_Row]:
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = _DECIMAL_COMMA.sub(".", _COMMENT.sub("", line))
        fields = _FIELD.findall(fold(line))
        if not fields or _HEADER.fullmatch(" ".join(fields)):
            continue
        word = re.sub(r"(?<=.)\(\d+\)$", "", fields[0])
        # The word's own probability may be followed by three figures for the silences around it.
        figures = list(takewhile(_NUMBER.fullmatch, fields[1:]))
        phones = [_WORD_POSITION.sub("", phone) for phone in fields[1 + len(figures) :]]
        rows.append(_Row(number, word, float(figures[0]) if figures else 1.0, phones))
    return rows


def _name_unused(path: str | Path, lines: list[int], reason: str) -> None:
    if lines:
        log.warning("%s, line %s: not used; %s", path, some_of(sorted(lines)), reason)
