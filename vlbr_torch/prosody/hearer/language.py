"""What the hearer model needs to know of a language."""

import re
from collections.abc import Sequence
from typing import Protocol

#: A unit's syllables as spoken. Punctuation has none.
Sound = tuple[str, ...]

PUNCTUATION = frozenset(",.;:?!")

_HAN = re.compile("[\u3400-\u9fff]")


class Language(Protocol):
    """The modules `english` and `mandarin` are of this shape."""

    def units(self, text: str) -> list[str]:
        """The words of a text, and its punctuation as marks from ``PUNCTUATION``."""

    def is_clitic(self, unit: str) -> bool:
        """Whether the word is part of the prosodic word before it."""

    def sound(self, unit: str) -> Sound:
        """A word's syllables."""

    def segments(self, syllable: str) -> Sequence[str]:
        """A syllable's initial, final and tone, as equally many symbols for every syllable."""

    def similarity(self, said: str, heard: str) -> float:
        """How alike two different segments sound, from 0 to 1: for method 1."""

    def table_symbols(self, syllable: str) -> Sequence[str]:
        """A syllable in the symbols of a confusion table: for method 2."""

    def morphs(self, unit: str, sound: Sound) -> Sequence[str]:
        """For each syllable, what another word must have there to share it: for method 3."""


def has_han(text: str) -> bool:
    """Whether there is a Chinese character in the text."""
    return _HAN.search(text) is not None


def prosodic_words(language: Language, units: Sequence[str]) -> list[tuple[str, int]]:
    """The words with their particles, and the place in ``units`` of each one's head."""
    words: list[tuple[str, int]] = []
    for place, unit in enumerate(units):
        if place and language.is_clitic(unit) and units[place - 1] not in PUNCTUATION:
            words[-1] = (words[-1][0] + unit, words[-1][1])
        else:
            words.append((unit, place))
    return words


def show(language: Language, units: Sequence[str], stress: Sequence[float]) -> str:
    """The text with each prosodic word's stress after it, as the paper prints it."""
    return "".join(
        word if word in PUNCTUATION else f" {word}({stress[head]})"
        for word, head in prosodic_words(language, units)
    ).strip()
