"""One plain form for the many ways in which the same text can be typed."""

import re
import unicodedata
from functools import cache
from typing import Any

BULLETS = "•◦▪▫‣●■"

_PLAIN = str.maketrans(
    dict.fromkeys("‘’‛ʼ`´′", "'")
    | dict.fromkeys("“”„‟«»″", '"')
    | {"—": " -- ", "―": " -- ", "–": "-", "‒": "-", "‐": "-", "‑": "-", "⁄": "/", "∕": "/"}
    | {"º": "°", "˚": "°", "№": "#", "、": ",", "。": ".", "\u2028": "\n", "\x85": "\n"}
    | dict.fromkeys("\f\u2029", "\n\n")
    | {"æ": "ae", "œ": "oe", "ø": "o", "ð": "th", "þ": "th", "ł": "l", "đ": "d", "ı": "i"}
    | {"Æ": "AE", "Œ": "OE", "Ø": "O", "Ð": "TH", "Þ": "TH", "Ł": "L", "Đ": "D", "ß": "ss"}
)
_SPELLED = str.maketrans("’ʼ´‐‑", "'''--")
#: What a terminal obeys and does not show (ECMA-48).
_TERMINAL = re.compile(
    r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]"  # control sequences, such as colours
    r"|\x1b[]PX^_][^\a\x1b\n]*(?:\a|\x1b\\)"  # control strings, such as titles and links
    r"|\x1b[ -/]*[0-~]"  # other escapes
    r"|.\x08"  # a character that is struck over
)
#: Compatibility forms that would run into the digits before them, and what keeps them apart.
_SEPARATED = (
    (r"[¼-¾⅐-⅞]|[⁰¹²³⁴-⁹]+⁄[₀-₉]+", " "),
    (r"[⁺⁻]?[⁰¹²³⁴-⁹ⁿ]+", "^"),
    (r"(?<=[0-9])[₀-₉]+", " base "),
    (r"[①-⑳]", " "),
)
_THIN_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[\u2009\u202f](?=\d{3}\b)")


def plain(text: str) -> str:
    """The text without accents, invisible characters and terminal escapes. Its case is kept.

    Quotes and dashes become ASCII, but for the minus sign. A superscript follows a ``^``, and an
    emoji gives way to its name.
    """
    text = re.sub(r"\r\n?", "\n", _TERMINAL.sub("", text))
    if not text.isascii():
        import emoji

        text = _THIN_SPACE_IN_NUMBER.sub(",", emoji.replace_emoji(text, _emoji_name))
        for pattern, separator in _SEPARATED:
            pieces = re.split(f"({pattern})", text)
            pieces[1::2] = (separator + _composed(piece) for piece in pieces[1::2])
            text = "".join(pieces)
    return "".join(map(_character, _composed(text.translate(_PLAIN)))).translate(_PLAIN)


def fold(text: str) -> str:
    """`plain`, in lower case."""
    return plain(text).lower()


def as_spelled(text: str) -> str:
    """The text with its accents and case, but one form of each letter, apostrophe and hyphen."""
    if text.isascii():
        return text
    visible = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return unicodedata.normalize("NFC", visible).translate(_SPELLED)


def _composed(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _emoji_name(characters: str, data: dict[str, Any]) -> str:
    """Its short name in the Unicode CLDR."""
    if characters[0] in BULLETS:
        return characters[0]
    name = re.sub("[_:()!]", " ", data["en"]).replace("*", "asterisk")
    is_flag = unicodedata.name(characters[0], "").startswith("REGIONAL INDICATOR")
    return name + "flag " * is_flag


@cache
def _character(character: str) -> str:
    category = unicodedata.category(character)
    if category in ("Mn", "Me", "Cf"):
        return ""
    if character != "\n" and (category == "Cc" or character.isspace()):
        return " "
    if category == "Nd":
        return str(int(character))
    is_latin = unicodedata.name(character, "").startswith("LATIN")  # the stroke of "≠" must stay
    return unicodedata.normalize("NFD", character)[0] if is_latin else character
