"""Reading a user's lexicon: a word and its phones on each line."""

import logging
import re
import unicodedata
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.text import read_text
from vlbr_torch.io.transcripts import without_marks
from vlbr_torch.phonetics.arpabet import Pronunciation, parse_arpabet
from vlbr_torch.phonetics.characters import as_spelled, fold
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet
from vlbr_torch.phonetics.phones_file import NOT_SPEECH

log = logging.getLogger(__name__)

#: These part fields as white space does, unless a phone is spelled with them.
_SEPARATORS = ',;:=|"'
_STRAIGHT_QUOTES = str.maketrans("“”", '""')
_COMMENT = re.compile(r"(?<![^\s,;\"])#.*|;;;.*")
_HEADER = re.compile(r"(word|spelling)s? (phone(me)?s|pronunciation|arpabet|ipa)")
_DECIMAL_COMMA = re.compile(r"(?<=[\s;]\d),(?=\d)")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
#: Kaldi marks a phone as its word's beginning, inside, end or single one.
_WORD_POSITION = re.compile(r"(?<=.)_[BIESbies]$")
#: IPA's marks, which stand before a syllable or its vowel, and the stress that they give.
_STRESS_MARKS = {"ˈ": 1, "ˌ": 2, "'": 1}


class _Row(NamedTuple):
    line: int
    word: str
    probability: float
    phones: list[str]


def read_lexicon(path: str | Path, phone_set: PhoneSet = ENGLISH) -> dict[str, str]:
    """Read lines such as ``tomato T AH0 M AA1 T OW2``, to phones by spelling.

    English phones are ARPAbet, and English words are put in lower case. A probability may follow
    the word, as in Kaldi's ``lexiconp.txt`` and the Montreal Forced Aligner's dictionaries; without
    one it is 1. A word's likeliest entry counts, or the first of equals. The lines that are passed
    over are named in the log.
    """
    rows = _rows(path, phone_set)
    rows.sort(key=lambda row: -row.probability)
    not_speech = NOT_SPEECH.difference(phone_set.names[1:])

    entries: dict[str, str] = {}
    noises, alternatives = [], []
    for number, word, _, phones in rows:
        if not without_marks(word) or (phones and not_speech.issuperset(map(str.lower, phones))):
            noises.append(number)
            continue
        symbols = " ".join(phones)
        try:
            if phone_set.is_english:
                word, symbols = _english_spelling(word), fold(symbols).upper()
                parse_arpabet(symbols)
            else:
                parse_phones(symbols, phone_set)
        except VlbrError as error:
            raise VlbrError(f"{path}, line {number}: {error}") from None
        if entries.setdefault(word, symbols) != symbols:
            alternatives.append(number)
    if not entries:
        raise VlbrError(f"{path}: no words in the lexicon")
    _name_unused(path, noises, "silence and noise need no entry")
    _name_unused(path, alternatives, "a word has one pronunciation")
    return entries


def parse_phones(symbols: str, phone_set: PhoneSet) -> Pronunciation:
    """Read symbols that spaces part. A vowel is stressed by a digit after it, or by IPA's mark.

    >>> parse_phones("ˈt a t a2 t a", PhoneSet.of([["a", "vowel"], ["t", "unvoiced"]]))
    Pronunciation(phones=(2, 1, 2, 1, 2, 1), stress=(1, 2, 0))
    """
    index, phones, stress, level = phone_set.index, [], [], 0
    for symbol in symbols.split():
        name = symbol
        if name not in index and name[0] in _STRESS_MARKS:
            name, level = name[1:], _STRESS_MARKS[name[0]]
        if name not in index:
            if name in ("", "."):  # a mark alone, or the edge of a syllable
                continue
            if name[-1] in "012" and phone_set.is_vowel(index.get(name[:-1], PAUSE)):
                name, level = name[:-1], int(name[-1])
        if index.get(name, PAUSE) == PAUSE:
            raise VlbrError(f"{symbol[:40]!r} is not among the phones; part them by spaces")
        phones.append(index[name])
        if phone_set.is_vowel(index[name]):
            stress.append(level)
            level = 0
    if not phones:
        raise VlbrError("a word must be followed by its phones")
    return Pronunciation(tuple(phones), tuple(stress))


def _rows(path: str | Path, phone_set: PhoneSet) -> list[_Row]:
    separators = set(_SEPARATORS).difference(*phone_set.names)
    field = re.compile(rf"[^\s{re.escape(''.join(separators))}]+")

    def is_figure(text: str) -> bool:
        return text not in phone_set.index and bool(_NUMBER.fullmatch(text))

    rows = []
    for number, line in enumerate(unicodedata.normalize("NFC", read_text(path)).split("\n"), 1):
        line = _DECIMAL_COMMA.sub(".", _COMMENT.sub("", line))
        fields = field.findall(line.translate(_STRAIGHT_QUOTES))
        if not fields or _HEADER.fullmatch(" ".join(fields).lower()):
            continue
        word = re.sub(r"(?<=.)\(\d+\)$", "", as_spelled(fields[0]))
        # The word's own probability may be followed by three figures for the silences around it.
        figures = list(takewhile(is_figure, fields[1:]))
        phones = [
            symbol if symbol in phone_set.index else _WORD_POSITION.sub("", symbol)
            for symbol in fields[1 + len(figures) :]
        ]
        rows.append(_Row(number, word, float(figures[0]) if figures else 1.0, phones))
    return rows


def _english_spelling(word: str) -> str:
    """In lower case, and as a text is read, unless that would lose a letter or an accent."""
    has_own_letters = any(letter.isalpha() and not letter.isascii() for letter in word)
    return word.lower() if has_own_letters else fold(word)


def _name_unused(path: str | Path, lines: list[int], reason: str) -> None:
    if lines:
        log.warning("%s, line %s: not used; %s", path, some_of(sorted(lines)), reason)
