"""Finding the words of a user's lexicon in a text, however they are spelled."""

import re
from collections.abc import Iterator, Set

#: The most characters that such a word can have.
_LONGEST = 64
#: Neither end lies within a run of letters and digits, nor within "don't", "3.5" or "a.m.".
_START = re.compile(r"(?<![^\W_])(?<![^\W_]['.])(?<!\d[,:])\S")
_END = re.compile(r"(?![^\W_])(?!['.][^\W_])(?![,:]\d)")
_MARKS = frozenset(",.;:?!")


def is_own(word: str, own_words: Set[str]) -> bool:
    """Whether a word in lower case is one of ``own_words``, or the possessive of one."""
    return word not in _MARKS and (word in own_words or word.removesuffix("'s") in own_words)


def find_own_words(text: str, own_words: Set[str]) -> Iterator[tuple[slice, str]]:
    """Where each one stands, and it in lower case. Of two that start together, the longer wins."""
    place = 0
    while match := _START.search(text, place):
        start, place = match.span()
        token = text[start : start + _LONGEST].split()[0]
        for end in range(start + len(token), start, -1):
            word = text[start:end].lower()
            if is_own(word, own_words) and _END.match(text, end):
                yield slice(start, end), word
                place = end
                break
