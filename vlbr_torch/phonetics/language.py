"""A model's language: its phones, and how the words of a text are found and pronounced."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from itertools import groupby
from os import PathLike
from pathlib import Path

import torch

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.arpabet import Pronunciation
from vlbr_torch.phonetics.characters import as_spelled
from vlbr_torch.phonetics.lexicon import Lexicon, cmu_dictionary, load_lexicon
from vlbr_torch.phonetics.lexicon_file import parse_phones, read_lexicon
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.phonetics.text import Word, words

#: Unicode counts these as punctuation, but they are read out.
_SPOKEN_SIGNS = frozenset("%‰&§#@")


class Language:
    """Pronounces the words that it has entries for, exactly as they are spelled, and no others.

    A word is looked up with its own capitals first, and then in any case.

    Attributes:
        phone_set: The model's.
        entries: A user's lexicon, as `read_lexicon` gives it.
        can_guess: Whether it pronounces the words that it `lacks`.
        own_words: The spellings that English rules of reading must leave whole.
    """

    can_guess = False
    own_words = frozenset[str]()

    def __init__(self, phone_set: PhoneSet, entries: Mapping[str, str]) -> None:
        self.phone_set, self.entries = phone_set, entries
        last_first = reversed([*entries.items()])
        self._any_case = {word.lower(): phones for word, phones in last_first}

    def lacks(self, word: str) -> bool:
        """Whether the word has no entry."""
        return not self._entry(word)

    def words(self, text: str) -> list[Word]:
        """The words between white space, without the punctuation that their entries lack."""
        return [Word(word) for token in as_spelled(text).split() for word in self._split(token)]

    def pronounce(self, word: str) -> Pronunciation:
        """The pronunciation in a word's entry."""
        if self.lacks(word):
            raise VlbrError(f"not in the lexicon: {word}")
        return parse_phones(self._entry(word), self.phone_set)

    def to_part(self) -> Part:
        """The entries, as a model stores them. There must be some."""
        text = "".join(f"{word}\t{phones}\n" for word, phones in self.entries.items())
        data = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
        return Part({"kind": "lexicon"}, {"text": data})

    def _entry(self, word: str) -> str:
        lower = word.lower()
        return self.entries.get(word) or self.entries.get(lower) or self._any_case.get(lower, "")

    def _split(self, token: str) -> Iterator[str]:
        """An entry such as ``z.B.`` or ``peut-être`` stays whole. Otherwise punctuation parts."""
        letters = [place for place, character in enumerate(token) if _is_spoken(character)]
        if not letters:
            return
        first, end = letters[0], letters[-1] + 1
        starts = max(0, first - 1), first  # with one mark at either end, and without
        spellings = (token[start:stop] for stop in (end + 1, end) for start in starts)
        if whole := next(filter(self._entry, spellings), ""):
            yield whole
            return
        core = token[first:end]
        runs = groupby(core, lambda character: _is_spoken(character) or character == "'")
        for part in ("".join(run) for is_word, run in runs if is_word):
            clitics = re.findall("[^']*'|[^']+", part)  # as in "l'homme"
            yield from clitics if self.lacks(part) and not any(map(self.lacks, clitics)) else [part]


class English(Language):
    """Reads numbers and symbols by rule, and pronounces any word. Its entries go before CMUdict."""

    can_guess = True

    def __init__(self, entries: Mapping[str, str]) -> None:
        super().__init__(ENGLISH, entries)
        self._lexicon = Lexicon(cmu_dictionary(), entries) if entries else load_lexicon()
        self.own_words = self._lexicon.own_words

    def lacks(self, word: str) -> bool:
        return self._lexicon.must_guess(word)

    def words(self, text: str) -> list[Word]:
        return words(text, self.own_words)

    def pronounce(self, word: str) -> Pronunciation:
        return self._lexicon.pronounce(word)


def load_language(
    phone_set: PhoneSet = ENGLISH,
    stored: Part | None = None,
    path: str | PathLike[str] | None = None,
) -> Language:
    """The language of a model's phones and its part ``lexicon``. A file's entries go first."""
    entries = _stored_entries(stored) if stored else {}
    if path:
        entries |= read_lexicon(Path(path), phone_set)
    return English(entries) if phone_set.is_english else Language(phone_set, entries)


def stored_lexicon(part: Part) -> bytes:
    """The part ``lexicon`` as the file that it holds: a word, a tab and phones on each line."""
    if "text" not in part.tensors or part.tensors["text"].dtype != torch.uint8:
        raise VlbrError("the model's lexicon is damaged")
    return part.tensors["text"].numpy().tobytes()


def _stored_entries(part: Part) -> dict[str, str]:
    rows = (
        line.partition("\t") for line in stored_lexicon(part).decode(errors="replace").split("\n")
    )
    return {word: phones for word, _, phones in rows if phones}


def _is_spoken(character: str) -> bool:
    return character in _SPOKEN_SIGNS or unicodedata.category(character)[0] not in "PC"
