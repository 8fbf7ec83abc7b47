"""Pronunciations: the user's own, CMUdict's, ones built from known parts, or else a guess."""

import re
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text
from vlbr_torch.phonetics.characters import fold
from vlbr_torch.phonetics.letter_to_sound import LetterToSound
from vlbr_torch.phonetics.phones import INDEX, VOICELESS, VOWELS

_SUFFIXES = {
    "ing": "IH0 NG", "ly": "L IY0", "ness": "N AH0 S", "less": "L AH0 S",
    "ment": "M AH0 N T", "ful": "F AH0 L", "able": "AH0 B AH0 L", "er": "ER0", "est": "AH0 S T",
    "eth": "AH0 TH", "ish": "IH0 SH", "ism": "IH2 Z AH0 M", "'ll": "AH0 L", "'ve": "AH0 V",
}  # fmt: skip
_PREFIXES = {"un": "AH0 N", "dis": "D IH0 S", "mis": "M IH0 S", "non": "N AA2 N", "re": "R IY0"}
#: British spellings and their American forms, under which CMUdict lists more words.
_RESPELLINGS = (
    (r"(?<=[btv])re(?=s?$)", "er"), (r"(?<=[btv])red$", "ered"), (r"(?<=..)our", "or"),
    (r"(?<=..[iy])s(?=e[sdr]?$|ing$|ations?$)", "z"), (r"[ao]e(?=..)", "e"),
)  # fmt: skip
_SIBILANTS = ("S", "Z", "SH", "ZH", "CH", "JH")
_SHORTEST_STEM = 4
#: Entries that are misprinted in this copy of CMUdict.
_CORRECTIONS = {
    "gps": "JH IY2 P IY2 EH1 S", "sos": "EH2 S OW2 EH1 S", "jagged": "JH AE1 G AH0 D",
    "interlocked": "IH2 N T ER0 L AA1 K T", "realest": "R IY1 L AH0 S T", "wonk": "W AA1 NG K",
    "wonks": "W AA1 NG K S", "cosme": "K OW1 Z M EY0", "esme": "EH1 Z M EY0",
}  # fmt: skip


class Pronunciation(NamedTuple):
    """Phone indexes, and the stress of each vowel: 0 none, 1 primary, 2 secondary."""

    phones: tuple[int, ...]
    stress: tuple[int, ...]


class Lexicon:
    """Pronounces any English word, given a dictionary from spellings to ARPAbet."""

    def __init__(self, dictionary: Mapping[str, str]) -> None:
        self._dictionary = dictionary
        self._said: dict[str, Pronunciation] = {}

    def __contains__(self, word: str) -> bool:
        return fold(word) in self._dictionary

    def pronounce(self, word: str) -> Pronunciation:
        """The word's pronunciation, which has at least one phone."""
        if word not in self._said:
            self._said[word] = _parse(self._arpabet(fold(word)))
        return self._said[word]

    def _arpabet(self, word: str) -> str:
        if word in self._dictionary:
            return self._dictionary[word]
        parts = re.findall("[a-z]+(?:'[a-z]+)*", word)
        if not parts or any(c.isalnum() and not "a" <= c <= "z" for c in word):
            raise VlbrError(f"cannot pronounce {word!r}: a word must be in English letters")
        if parts != [word]:
            return " ".join(map(self._arpabet, parts))
        if word.endswith("'s"):
            return _with_s(self._arpabet(word[:-2]))
        guess = next(self._derive(word), "") or self._letter_to_sound(word)
        if re.search("[aeiouy]", word) and re.search("[AEIOU]", guess):
            return guess
        return " ".join(self._dictionary[f"{letter}."] for letter in word if letter != "'")

    @cached_property
    def _letter_to_sound(self) -> LetterToSound:
        return LetterToSound(self._dictionary)

    def _derive(self, word: str) -> Iterator[str]:
        """Readings as a known word respelled or with an affix, or as two; the likeliest first."""
        american = word
        for british, replacement in _RESPELLINGS:
            american = re.sub(british, replacement, american)
        if known := self._known(american):
            yield known
        for ending in ("s", "es"):
            yield from map(_with_s, self._stems(word, ending))
        for ending in ("ed", "'d"):
            yield from map(_with_d, self._stems(word, ending))
        for ending, sound in _SUFFIXES.items():
            for stem in self._stems(word, ending):
                yield f"{stem} {sound}".replace("L L IY0", "L IY0")
        for prefix, sound in _PREFIXES.items():
            if word.startswith(prefix) and (stem := self._known(word.removeprefix(prefix))):
                yield f"{sound} {stem}"
        for cut in sorted(range(len(word)), key=lambda cut: abs(2 * cut - len(word))):
            if (first := self._known(word[:cut])) and (second := self._known(word[cut:])):
                yield f"{first} {second.replace('1', '2')}"

    def _stems(self, word: str, ending: str) -> Iterator[str]:
        """The sounds of the known words that are spelled ``word`` once ``ending`` is added."""
        if not word.endswith(ending):
            return
        stem = word.removesuffix(ending)
        spellings = [stem, re.sub("ie?$", "y", stem)]
        if ending[0] in "aei'":
            spellings = [stem + "e", *spellings, re.sub(r"(.)\1$", r"\1", stem)]
        yield from filter(None, map(self._known, spellings))

    def _known(self, stem: str) -> str:
        return self._dictionary.get(stem, "") if len(stem) >= _SHORTEST_STEM else ""


def pronounce(word: str) -> Pronunciation:
    """Pronounce a word with CMUdict and its fallbacks. Unstressed AH is the schwa, ``ax``."""
    return load_lexicon().pronounce(word)


@cache
def load_lexicon(path: str | Path | None = None) -> Lexicon:
    """CMUdict, with the entries of the user's lexicon at ``path`` in place of its own."""
    return Lexicon(cmu_dictionary() | (read_lexicon(path) if path else {}))


def cmu_dictionary() -> dict[str, str]:
    """The first pronunciation of each word in CMUdict."""
    text = resources.files("uberduct").joinpath("dict", "cmudict.dict").read_text("utf-8")
    lines = (line.partition(" #")[0].partition(" ") for line in text.splitlines())
    entries = {word: phones for word, _, phones in lines if not word.endswith(")")}
    for word, phones in entries.items():
        if word.endswith("sm") and phones.endswith("Z M"):  # "realism" has lost its last vowel
            entries[word] = phones.removesuffix("M") + "AH0 M"
    return entries | _CORRECTIONS


def read_lexicon(path: str | Path) -> dict[str, str]:
    """Read lines such as ``tomato T AH0 M AA1 T OW2``. A word's first entry counts."""
    entries: dict[str, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = re.findall(r'[^\s,;"]+', fold(re.sub("(#|;;;).*", "", line)))
        if not fields:
            continue
        word, phones = re.sub(r"\(\d+\)$", "", fields[0]), " ".join(fields[1:]).upper()
        try:
            _parse(phones)
        except VlbrError as error:
            raise VlbrError(f"{path}, line {number}: {error}") from None
        entries.setdefault(word, phones)
    return entries


def _parse(arpabet: str) -> Pronunciation:
    """Vowels that carry no stress digit are unstressed, but for the first full one of a word."""
    phones, stress = [], []
    has_primary = "1" in arpabet
    for symbol in arpabet.lower().split():
        name, digit = (symbol[:-1], symbol[-1]) if symbol[-1] in "012" else (symbol, "")
        if name not in INDEX or name == "pau" or (digit and name not in VOWELS):
            raise VlbrError(f"{symbol.upper()!r} is not an ARPAbet phone, such as K or AE1")
        if name in VOWELS:
            stress.append(int(digit or (not has_primary and name != "ax")))
            has_primary |= stress[-1] == 1
        phones.append(INDEX["ax" if symbol == "ah0" else name])
    if not phones:
        raise VlbrError("a word must be followed by its phones, as in: cat K AE1 T")
    return Pronunciation(tuple(phones), tuple(stress))


def _with_s(stem: str) -> str:
    last = stem.split()[-1]
    return stem + (" IH0 Z" if last in _SIBILANTS else " S" if last.lower() in VOICELESS else " Z")


def _with_d(stem: str) -> str:
    last = stem.split()[-1]
    return stem + (" IH0 D" if last in ("T", "D") else " T" if last.lower() in VOICELESS else " D")
