"""From written English to the words that a reader says."""

import re
import unicodedata
from collections.abc import Iterator, Set
from functools import cache
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.characters import as_spelled, plain
from vlbr_torch.phonetics.own_words import find_own_words, is_own
from vlbr_torch.phonetics.reading import (
    abbreviations,
    addresses,
    codes,
    dates,
    internet,
    letters,
    measures,
    money,
    quantities,
    roman,
    symbols,
)
from vlbr_torch.phonetics.reading.rules import Reader

MAX_LETTERS, MAX_DIGITS = 100, 1000

#: At each place the first rule that matches is taken, so the narrow ones come first.
_RULES = (
    *internet.RULES, *addresses.RULES, *dates.RULES, *money.RULES, *codes.RULES, *measures.RULES,
    *quantities.RULES, *symbols.RULES, *abbreviations.RULES, *roman.RULES, *letters.RULES,
)  # fmt: skip
#: Asterisks around words of one paragraph. Those in "2*3*4" multiply.
_EMPHASIS = re.compile(r"(?<![\d*])\*{1,3}(?=[^\s*])((?:(?!\n *\n)[^*])+)(?<=\S)\*{1,3}")
_TOO_LONG = re.compile(rf"(?:[A-Za-z]'?){{{MAX_LETTERS + 1}}}|(?<!\d)\d{{{MAX_DIGITS + 1}}}")
#: Characters to either side of a place that a message shows at most.
_SHOWN = 30


class Word(NamedTuple):
    """One spoken word.

    Attributes:
        text: Lower-case letters and apostrophes. A letter said by its name is written ``"a."``.
            One of a user's own words has the spelling of its entry, in lower case.
        emphasized: Whether it stood between asterisks.
        punctuation: The mark after it, one of ``, . ; : ? !``, or empty. A dash or a bracket
            counts as a comma.
    """

    text: str
    emphasized: bool = False
    punctuation: str = ""


def words(text: str, own_words: Set[str] = frozenset()) -> list[Word]:
    """Split text into words, with numbers, initials, symbols and abbreviations spelled out.

    ``own_words`` are spellings in lower case, such as ``sql`` or ``at&t``, that stay one word.
    """
    pieces = _EMPHASIS.split(_plain_around(text, own_words).strip())
    marked = [index % 2 == 1 for index, piece in enumerate(pieces) for _ in piece]
    result: list[Word] = []
    for span, said in _read("".join(pieces), text, own_words):
        for item in said.split():
            if item[0].isalpha() or is_own(item, own_words):
                result.append(Word(item, any(marked[span])))
            elif result and (result[-1].punctuation in ("", ",") or item == "?"):
                result[-1] = result[-1]._replace(punctuation=item)
    return result


def _plain_around(text: str, own_words: Set[str]) -> str:
    """The plain text, in which own words keep their accents and their scripts."""
    if text.isascii() or not own_words:
        return plain(text)
    text, pieces, place = as_spelled(text), [], 0
    for span, word in find_own_words(text, own_words):
        if not word.isascii():
            pieces += [plain(text[place : span.start]), text[span]]
            place = span.stop
    return "".join([*pieces, plain(text[place:])])


def _read(text: str, written: str, own_words: Set[str]) -> Iterator[tuple[slice, str]]:
    """Each stretch of the plain text, and what is said for it.

    The text as it was ``written`` gives an error its line.
    """
    if run := _TOO_LONG.search(text):
        limits = f"a word has at most {MAX_LETTERS} letters, and a number {MAX_DIGITS} digits"
        raise VlbrError(f"{_line_of(run[0], written)}{run[0][:_SHOWN]}...: {limits}")
    place = 0
    for span, word in _misread(text, written, own_words):
        yield from _apply_rules(text, written, place, span.start)
        yield span, word
        place = span.stop
    yield from _apply_rules(text, written, place, len(text))
    if text.endswith("."):  # even if it belongs to an abbreviation
        yield slice(0), "."


def _misread(text: str, written: str, own_words: Set[str]) -> list[tuple[slice, str]]:
    """The own words that the rules would not say whole. "$5 million" is left to its rule."""
    if not own_words:
        return []
    occurrences, readable = list(find_own_words(text, own_words)), list(text)
    for span, word in occurrences:
        if not word.isascii():  # which no rule reads
            readable[span] = " " * len(text[span])
    said_at: list[list[str]] = [[]] * len(text)
    for span, said in _apply_rules("".join(readable), written, 0, len(text)):
        said_at[span] = [said.split()] * len(text[span])
    return [(span, word) for span, word in occurrences if word not in said_at[span.start]]


@cache
def _compiled_rules() -> list[tuple[re.Pattern[str], Reader]]:
    """Compiled for the first text, so that coding speech does not wait for them."""
    return [(re.compile(pattern), reader) for pattern, reader in _RULES]


def _apply_rules(text: str, written: str, place: int, end: int) -> Iterator[tuple[slice, str]]:
    """Each stretch of ``text[place:end]``, and what the first rule that takes it says."""
    while place < end:
        if text[place] == " " and place + 1 < end and text[place + 1].isalpha():  # the usual case
            place += 1
        for pattern, reader in _compiled_rules():
            if (match := pattern.match(text, place, end)) and (said := reader(match)) is not None:
                yield slice(*match.span()), said
                place = match.end()
                break
        else:
            if (said := symbols.name(text, place)) is None:
                raise _foreign(text, place, written)
            yield slice(place, place + 1), said
            place += 1


def _foreign(text: str, place: int, written: str) -> VlbrError:
    """The character is named too, as it may look just like an English letter."""
    before = re.split(r"\W", text[max(0, place - _SHOWN) : place])[-1]
    after = re.split(r"\W", text[place + 1 : place + _SHOWN])[0]
    word = before + text[place] + after
    name = unicodedata.name(text[place], f"U+{ord(text[place]):04X}")
    cause = f"cannot pronounce {word!r}, which holds {name}: the text must be English"
    return VlbrError(_line_of(word, written) + cause)


def _line_of(part: str, written: str) -> str:
    """``"line 3: "``, for the first line that holds this plain text, if there are several lines."""
    lines = re.split(r"\r\n?|\n", written.rstrip())
    for number, line in enumerate(lines, 1):
        if len(lines) > 1 and part in plain(line).replace("*", ""):
            return f"line {number}: "
    return ""
