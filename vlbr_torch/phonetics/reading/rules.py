"""What a rule of reading is, and what it can ask about the text around its match."""

import re
from collections.abc import Callable, Iterable
from functools import cache

Match = re.Match[str]
#: Gives the words and punctuation marks that are said, between spaces, or None to pass.
Reader = Callable[[Match], str | None]

#: No letter or digit follows.
END = r"(?![A-Za-z\d])"
#: A word that shows that the full stop before it ended a sentence.
OPENER = r"(?:The|It|He|She|They|We|You|I|This|That|There|Then|But|And|In|A)\b"

_CONTEXT = 60  # characters
_compiled = cache(re.compile)


class Rules(list[tuple[str, Reader]]):
    """Patterns with their readers. At each place in a text they are tried in order."""

    def on(self, pattern: str) -> Callable[[Reader], Reader]:
        """A decorator that adds a reader."""

        def add(reader: Reader) -> Reader:
            self.append((pattern, reader))
            return reader

        return add


def one_of(spellings: Iterable[str]) -> str:
    """A pattern for any of these, the longest first."""
    return f"(?:{'|'.join(map(re.escape, sorted(spellings, key=len, reverse=True)))})"


def follows(match: Match, pattern: str) -> bool:
    """Whether the text before the match ends with ``pattern``."""
    start = match.start()
    return bool(_compiled(rf"(?:{pattern})\Z").search(match.string, start - _CONTEXT, start))


def precedes(match: Match, pattern: str) -> bool:
    """Whether the text after the match begins with ``pattern``."""
    return bool(_compiled(pattern).match(match.string, match.end(), match.end() + _CONTEXT))


def spelled(letters: str) -> str:
    """Letters said by their names."""
    return " ".join(f"{letter}." for letter in letters.lower() if letter.isalpha())


def is_shouted(match: Match) -> bool:
    """Whether capitals say nothing here: there are three such words in a row, or two and no others.

    Many corpora write all their transcripts so.
    """
    if not match[0].isupper():
        return False
    word = r"\b[A-Z][A-Z']*\b"
    in_a_row = (
        (follows(match, f"{word} ") and precedes(match, f" {word}"))
        or follows(match, f"{word} {word} ")
        or precedes(match, f" {word} {word}")
    )
    is_alone = not (follows(match, r"[A-Z].*") or precedes(match, ".*[A-Z]"))
    return in_a_row or not (is_alone or follows(match, "[a-z].*") or precedes(match, ".*[a-z]"))
