"""From written English to the words that a reader says."""

import re
import unicodedata
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics import numbers

_PLAIN = str.maketrans(
    dict.fromkeys("‘’‛ʼ`´′", "'")
    | {"—": " -- ", "―": " -- ", "–": "-", "−": "-", "‐": "-", "‑": "-", "⁄": "/"}
    | {"½": " 1/2", "¼": " 1/4", "¾": " 3/4"}
    | {"æ": "ae", "œ": "oe", "ø": "o", "ð": "th", "þ": "th", "ł": "l", "đ": "d", "ı": "i"}
)
_SYMBOLS = {
    "&": "and", "%": "percent", "+": "plus", "=": "equals", "@": "at", "°": "degrees",
    "$": "dollars", "£": "pounds", "€": "euros", "×": "times",
}  # fmt: skip
_ABBREVIATIONS = {
    "mr": "mister", "mrs": "missus", "dr": "doctor", "prof": "professor", "capt": "captain",
    "lt": "lieutenant", "sgt": "sergeant", "mt": "mount", "jr": "junior", "sr": "senior",
    "vs": "versus", "etc": "et cetera", "e.g": "for example", "i.e": "that is",
}  # fmt: skip
_TOKEN = re.compile(
    rf"(?P<number>{numbers.NUMBER})"
    rf"|(?P<abbreviation>{'|'.join(map(re.escape, _ABBREVIATIONS))})(?![\w'])\.?"
    r"|(?P<initials>(?:[a-z]\.){2,})"
    r"|(?P<word>[a-z]+(?:'[a-z]+)*)"
    r"|(?P<mark>[,.;:?!()]|--+|(?<=\s)-(?=\s))"
    r"|(?P<other>\S)"
)
_EMPHASIS = re.compile(r"\*(?=[^\s*])[^*]*(?<=\S)\*")


class Word(NamedTuple):
    """One spoken word.

    Attributes:
        text: Lower-case letters and apostrophes. A letter said by its name is written ``"a."``.
        emphasized: Whether it stood between asterisks.
        punctuation: The mark after it, one of ``, . ; : ? !``, or empty. A dash or a bracket
            counts as a comma.
    """

    text: str
    emphasized: bool = False
    punctuation: str = ""


def fold(text: str) -> str:
    """Lower the case, straighten apostrophes and drop accents and invisible characters."""
    decomposed = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN)).casefold()
    return "".join(c for c in decomposed if unicodedata.category(c) not in ("Mn", "Cf"))


def words(text: str) -> list[Word]:
    """Split text into words, with numbers, symbols and common abbreviations spelled out."""
    text = fold(text)
    stressed = {place for span in _EMPHASIS.finditer(text) for place in range(*span.span())}
    result: list[Word] = []
    for token in _TOKEN.finditer(text):
        result += [Word(said, token.start() in stressed) for said in _say(token)]
        ends_text = token.end() == len(text.rstrip()) and token[0].endswith(".")
        if result and (token["mark"] or ends_text):
            mark = "." if ends_text else token[0] if token[0] in ".;:?!" else ","
            if result[-1].punctuation in ("", ",") or mark == "?":
                result[-1] = result[-1]._replace(punctuation=mark)
    return result


def _say(token: re.Match[str]) -> list[str]:
    if token["number"]:
        return numbers.spell(token[0])
    if token["abbreviation"]:
        return _ABBREVIATIONS[token["abbreviation"]].split()
    if token["initials"]:
        return re.findall(r"[a-z]\.", token[0])
    if token["word"]:
        return [token[0]]
    if token[0].isalnum() or token[0] == "\ufffd":
        raise VlbrError(f"cannot pronounce {token[0]!r}: the text must be English")
    return _SYMBOLS.get(token[0], "").split()
