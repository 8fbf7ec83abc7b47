"""Pronunciations: the user's own, CMUdict's, ones built from known parts, or else a guess."""

import gzip
import re
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from importlib import resources
from pathlib import Path

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.arpabet import Pronunciation, parse_arpabet
from vlbr_torch.phonetics.characters import fold
from vlbr_torch.phonetics.letter_to_sound import LetterToSound
from vlbr_torch.phonetics.lexicon_file import read_lexicon
from vlbr_torch.phonetics.phones import VOICELESS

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
#: CMUdict's first entries for these have a hard G, and lack the first S.
_CORRECTIONS = {"gps": "JH IY2 P IY2 EH1 S", "sos": "EH2 S OW2 EH1 S"}


class Lexicon:
    """Pronounces any English word, given a dictionary from spellings to ARPAbet.

    One of the user's ``own`` entries that has accents, or is in another script, is found exactly.

    Attributes:
        own_words: The spellings among the user's ``own`` entries that a text is searched for
            before its reading rules apply, as `text.words` takes them. Single letters are not,
            nor unhyphenated words that repeat the dictionary: a copy of CMUdict must leave "the US"
            and "Dr. Watson" as they are read without it.
    """

    def __init__(self, dictionary: Mapping[str, str], own: Mapping[str, str] | None = None) -> None:
        self._own = own = own or {}
        without_accents = {
            fold(word): arpabet for word, arpabet in own.items() if not word.isascii()
        }
        self._dictionary = {**without_accents, **dictionary, **own}
        self.own_words = frozenset(
            word
            for word, arpabet in own.items()
            if not re.fullmatch(r"[a-z]\.?", word)
            and not ("-" not in word and _sound_alike(arpabet, dictionary.get(word, "")))
        )
        self._said: dict[str, Pronunciation] = {}

    def __contains__(self, word: str) -> bool:
        return self._spelling(word) in self._dictionary

    def must_guess(self, word: str) -> bool:
        """Whether the word has no entry, nor is the possessive of one that has."""
        return word not in self and word.removesuffix("'s") not in self

    def pronounce(self, word: str) -> Pronunciation:
        """The word's pronunciation, which has at least one phone."""
        if word not in self._said:
            self._said[word] = parse_arpabet(self._arpabet(self._spelling(word)))
        return self._said[word]

    def _spelling(self, word: str) -> str:
        lower = word.lower()
        return lower if lower.removesuffix("'s") in self._own else fold(word)

    def _arpabet(self, word: str) -> str:
        if word in self._dictionary:
            return self._dictionary[word]
        if word.endswith("'s") and len(word) > 2:
            return _with_s(self._arpabet(word[:-2]))
        parts = re.findall("[a-z]+(?:'[a-z]+)*", word)
        if not parts or any(c.isalnum() and not "a" <= c <= "z" for c in word):
            raise VlbrError(f"cannot pronounce {word!r}: a word must be in English letters")
        if parts != [word]:
            return " ".join(map(self._arpabet, parts))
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


def load_lexicon(path: str | Path | None = None) -> Lexicon:
    """CMUdict, with the entries of the user's lexicon at ``path`` in place of its own."""
    return Lexicon(cmu_dictionary(), read_lexicon(path)) if path else _english()


@cache
def _english() -> Lexicon:
    return Lexicon(cmu_dictionary())


def cmu_dictionary() -> dict[str, str]:
    """The first pronunciation of each word in CMUdict."""
    compressed = resources.files("vlbr_torch.phonetics").joinpath("cmudict.dict.gz").read_bytes()
    text = gzip.decompress(compressed).decode()
    lines = (line.partition(" #")[0].partition(" ") for line in text.splitlines())
    entries = {word: phones for word, _, phones in lines if not word.endswith(")")}
    return entries | _CORRECTIONS


def _sound_alike(first: str, second: str) -> bool:
    """Whether two spellings in ARPAbet have the same phones, stress aside."""
    return re.sub("[012]", "", first) == re.sub("[012]", "", second)


def _with_s(stem: str) -> str:
    last = stem.split()[-1]
    return stem + (" IH0 Z" if last in _SIBILANTS else " S" if last.lower() in VOICELESS else " Z")


def _with_d(stem: str) -> str:
    last = stem.split()[-1]
    return stem + (" IH0 D" if last in ("T", "D") else " T" if last.lower() in VOICELESS else " D")
