"""Punctuation, layout and symbols. What is neither punctuation nor layout is said or named."""

import re
import unicodedata

from vlbr_torch.phonetics.characters import BULLETS
from vlbr_torch.phonetics.reading.rules import Match, Rules, follows, one_of, precedes

RULES = Rules()

_SYMBOLS = {
    "&": "and", "%": "percent", "‰": "per mille", "+": "plus", "−": "minus", "=": "equals",
    "==": "equals", "@": "at", "°": "degrees", "$": "dollars", "£": "pounds", "€": "euros",
    "×": "times", "÷": "divided by", "±": "plus or minus", "+/-": "plus or minus",
    "+-": "plus or minus", "<": "less than", ">": "greater than", "≈": "approximately",
    "<=": "less than or equal to", "≤": "less than or equal to", "!=": "not equal to",
    ">=": "greater than or equal to", "≥": "greater than or equal to", "≠": "not equal to",
    "->": "right arrow", "→": "right arrow", "=>": "right arrow", "←": "left arrow",
    "√": "square root of", "∑": "sum of", "/": "slash", "\\": "backslash", "|": "vertical bar",
    "#": "hash", "^": "caret", "_": "underscore", "¶": "paragraph", "✓": "check mark",
}  # fmt: skip
_FACES = {":)": "smiling face", ":(": "frowning face", ";)": "winking face", ":D": "grinning face"}
_OPERAND_BEFORE, _OPERAND_AFTER = r"(?:[\d)]|\b[a-z]) ?", r" ?(?:[-−(]|\d|[b-z]\b(?!'))"


@RULES.on(r"\n *\n\s*|\n *(?=\d\d?[.)] |#+ )")
def _paragraph(match: Match) -> str:
    return "."


@RULES.on(rf"(?m:^ *(?:(?:[-*+]|\*\*) +(?!\d)|>+ (?!\d)|#+ |[{BULLETS}](?= *\S)))")
@RULES.on(r"(?m:^ *[=_*~#]{3,}(?!\S)|(?<!\S)={3,} *$)|--+|_{4,}|[─-╿•]+|(?<= )·(?= \D)")
def _layout(match: Match) -> str:
    """Bullets, headings, quoted lines, rulers, blanks to fill in, and dashes."""
    return ","


@RULES.on(r"(?<!\S)([:;])-?([()D])(?![^\s.,!?])")
def _face(match: Match) -> str | None:
    return _FACES.get(match[1] + match[2])


@RULES.on("-")
def _sign(match: Match) -> str | None:
    if precedes(match, r"[$£€¥]?\.?\d"):
        is_sign = not follows(match, r"[\w%]") or follows(match, r"\b[xyn]")
    elif precedes(match, r"[\w(√]"):  # as in "y = -x"
        is_sign = follows(match, r"[=<>+*/(×] ?") and precedes(match, r"[a-z]\b|[(√π]")
    else:  # a mark, or a blood group
        is_sign = follows(match, r"(?<![\w'-])(?:[A-DO]|AB)") and not precedes(match, " (?:and|or)")
    return "minus" if is_sign else None


@RULES.on(r"(?<!\.)\.(?=[a-z])")
def _dot(match: Match) -> str | None:
    return None if follows(match, r"""[)"']""") else "dot"


@RULES.on(r"[*/:x·-]")
def _operator(match: Match) -> str | None:
    if match[0] == "x" and follows(match, r"\d") and precedes(match, r" [a-z]{2}"):
        return "times"
    if not (follows(match, _OPERAND_BEFORE) and precedes(match, _OPERAND_AFTER)):
        return None
    between_numbers = follows(match, r"\d ?") and precedes(match, r" ?\d")
    if match[0] == "x":
        is_product = precedes(match, r"[ \d.]+[=^]")
        return ("times" if is_product else "by") if between_numbers else None
    if match[0] == ":":
        return "to" if follows(match, r"\d") and precedes(match, r"\d") else None
    if match[0] == "/":
        is_code = follows(match, r"/\d+|\d{4}") or precedes(match, r"\d+/")
        return "over" if between_numbers and not is_code else None
    if match[0] == "-":
        return "minus" if follows(match, " ") and precedes(match, r" [\w(]") else None
    return "times"


@RULES.on(r"[#~] ?(?=[$£€]?\d)")
def _before_number(match: Match) -> str:
    return "number" if match[0][0] == "#" else "about"


@RULES.on(r"(?<=\b[A-G])#")
def _sharp(match: Match) -> str:
    return "sharp"


@RULES.on(r"(?<!\w)_+(?=[^\W_])|(?<=[^\s_])_+(?!\w)")
def _underlining(match: Match) -> str:
    return ""


@RULES.on(one_of(_SYMBOLS))
def _symbol(match: Match) -> str:
    return _SYMBOLS[match[0]]


@RULES.on(r"[.;:?!]|[,()\[\]{}]|(?<=\s)-(?=\s)")
def _punctuation(match: Match) -> str:
    return match[0] if match[0] in ".;:?!" else ","


@RULES.on(r"""[\s'"‹›‚「」『』¿¡-]""")
def _silent(match: Match) -> str:
    return ""


def name(text: str, place: int) -> str | None:
    """What is said of a character that no rule reads: its name in Unicode.

    One or two Greek letters are symbols, and more are a word that is not English. That, or
    a letter of another script, gives ``None``.
    """
    character = text[place]
    official = unicodedata.name(character, "").lower()
    if official.startswith("greek") and not re.fullmatch("[Ͱ-Ͽ]{3}", text[place : place + 3]):
        return official.split(" with ")[0].split()[-1]
    if character.isalnum() or character == "\ufffd" or not official:
        return None
    return " ".join(re.findall("[a-z]+", official.removesuffix(" sign")))
