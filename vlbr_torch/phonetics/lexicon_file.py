"""Reading a user's lexicon: a word and its ARPAbet phones on each line."""

import logging
import re
from pathlib import Path

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.text import read_text
from vlbr_torch.phonetics.arpabet import parse_arpabet
from vlbr_torch.phonetics.characters import fold

log = logging.getLogger(__name__)

_COMMENT = re.compile("(#|;;;).*")
_FIELD = re.compile(r'[^\s,;:=|"]+')
_HEADER = re.compile(r"(word|spelling)s? (phone(me)?s|pronunciation|arpabet)")
_NUMBER = re.compile(r"\d+(\.\d+)?(e-\d+)?")
#: The phones that Kaldi's recipes and the Montreal Forced Aligner give to what is no word.
_NOT_SPEECH = {"sil", "sp", "spn", "nsn", "lau", "pau"}


def read_lexicon(path: str | Path) -> dict[str, str]:
    """Read lines such as ``tomato T AH0 M AA1 T OW2``, to ARPAbet by folded spelling.

    A word's first entry counts, or its likeliest if each word is followed by a probability, as in
    Kaldi's ``lexiconp.txt``. The lines that are passed over are named in the log.
    """
    rows = _rows(path)
    if not rows:
        raise VlbrError(f"{path}: no words in the lexicon")
    if all(fields and _NUMBER.fullmatch(fields[0]) for _, _, fields in rows):
        rows.sort(key=lambda row: -float(row[2][0]))
        rows = [
            (number, word, [field for field in fields if not _NUMBER.fullmatch(field)])
            for number, word, fields in rows
        ]

    entries: dict[str, str] = {}
    noises, foreign, alternatives = [], [], []
    for number, word, phones in rows:
        if phones and set(phones) <= _NOT_SPEECH:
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


def _rows(path: str | Path) -> list[tuple[int, str, list[str]]]:
    """Each entry's line number, its word, and the fields after that."""
    rows: list[tuple[int, str, list[str]]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = _FIELD.findall(fold(_COMMENT.sub("", line)))
        if fields and not _HEADER.fullmatch(" ".join(fields)):
            word = re.sub(r"(?<=.)\(\d+\)$", "", fields[0])
            rows.append((number, word, fields[1:]))
    return rows


def _name_unused(path: str | Path, lines: list[int], reason: str) -> None:
    if lines:
        log.warning("%s, line %s: not used; %s", path, some_of(sorted(lines)), reason)
