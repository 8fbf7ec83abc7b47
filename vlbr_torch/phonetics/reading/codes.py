"""Digits that name something: telephone numbers, room numbers, and codes such as "A5"."""

import re

from vlbr_torch.phonetics.reading.numbers import decimal, digits, label
from vlbr_torch.phonetics.reading.rules import END, Match, Rules, follows, one_of, precedes, spelled
from vlbr_torch.phonetics.reading.units import UNITS

RULES = Rules()

_CALL = r"(?:call|dial|ring|text|fax)(?:s|l?ed|l?ing)?|rang|(?:tele)?phon(?:e[sd]?|ing)"
_DIALLED = "tel|mobile|hotline|emergency|ext|extension|pin|zip|(?:pass|post)?code|squawk|ending in"
_LINK = r"me|us|him|her|them|on|at|is|or|number|no|\d+"
#: What stands before a number that is said digit by digit.
_CUE = rf"(?i:\b(?:{_CALL}|{_DIALLED}|is[bs]n)(?:[ .,:#]+(?:{_LINK}))*[ .,:#]+)"
_EMERGENCY = ("911", "999", "112", "111", "101", "311", "411", "988", "110", "119")
_PLURAL = r"(?!(?:[a-z]*(?:[aius]s|wards|selves)|always|perhaps|does)\b)[a-z]+s"
#: What stands after a number that counts something.
_COUNTED = (
    rf"[.,]\d|%|(?:-\d+)? (?:of|people|men|women|children|feet|{_PLURAL}"
    rf"|(?!in\b){one_of(UNITS)})\b"
)
_SERVICE = r"(?i:[ -](?:call|operator|dispatch|emergency|service|system|line))"
_NUMBERED = r"(?i:\b(?:room|flight|gate|seat|row|flat|apartment|apt\.?|suite|platform|exit|box) )"


@RULES.on(
    r"(?:\+\d{1,3}(?:[-. ]?\(\d{1,4}\))?(?:[-. ]?\d){7,12}"  # international
    r"|(?:1[-. ]?)?(?:\(\d{3}\)[- ]?|\d{3}[-. ])\d{3}[-. ]\d{4}"  # North American
    r"|\(?0\d{2,4}\)?[- ]\d{3,6}(?:[- ]\d{3,4})?"  # with a trunk prefix
    r"|1-8\d\d(?=-[A-Z]))(?!-?\d)"  # as in 1-800-FLOWERS
)
def _telephone(match: Match) -> str | None:
    if precedes(match, " ?(?:h|hrs|hours)\\b") or re.fullmatch(r"0\d[03]0-\d\d[03]0", match[0]):
        return None  # two times of day
    groups = re.findall(r"\d+", match[0])
    said = (label(group) if group in ("800", "900") else digits(group) for group in groups)
    return "plus " * match[0].startswith("+") + " , ".join(said)


@RULES.on(rf"(\d{{3}})-(\d{{4}}){END}(?!-\d)")
def _local_telephone(match: Match) -> str | None:
    is_range = match[1][-1] == match[2][-1] == "0" and match[2][0] != "0"
    is_range |= precedes(match, _COUNTED) or follows(match, r"\b(?:pages|pp\.|between) ")
    return None if is_range and not follows(match, _CUE) else _grouped(match[0])


@RULES.on(rf"\d{{3,}}(?:[- ]\d{{2,}})*{END}(?![.,]\d)")
def _dialled(match: Match) -> str | None:
    if match[0] in _EMERGENCY and precedes(match, _SERVICE):
        return digits(match[0])
    if precedes(match, _COUNTED):
        return None
    is_named = match[0] == "911" or follows(match, _CUE)
    if match[0] in _EMERGENCY:
        is_named |= follows(match, rf"(?i:\b(?:{_CALL})\b[^.;:?!]* (?:on|at) )")
    elif len(match[0]) > 4:
        is_named |= follows(match, r"(?i:\b(?:number|no\.|id|account|serial)(?: is)?:? )")
        is_named |= bool(re.fullmatch(r"\d{9,}(?<!000)", match[0]))
    return _grouped(match[0]) if is_named else None


@RULES.on(r"\d+(?:-\d+){2,}")
def _serial_number(match: Match) -> str | None:
    if precedes(match, " ?="):
        return None
    groups = match[0].split("-")
    return " ".join(map(label, groups)) if max(map(len, groups)) < 3 else _grouped(match[0])


@RULES.on(rf"(\d{{1,4}})([A-Za-z]?){END}(?![.,:]\d)")
def _numbered_thing(match: Match) -> str | None:
    """The letter in "row 5L" is no unit."""
    if not follows(match, _NUMBERED) or precedes(match, _COUNTED) or match[2] in ("m", "s"):
        return None
    return f"{label(match[1])} {spelled(match[2])}"


@RULES.on(r"\d{3}(?=\([a-z]\))")
@RULES.on(r"(?:(?<=[A-Za-z])|(?<=[A-Z]-))\d+(?![.,]?\d)")
def _beside_letters(match: Match) -> str | None:
    """The digits of "A320" and "401(k)", but not those of "2x300"."""
    return None if follows(match, r"\dx") else label(match[0])


@RULES.on(r"0x([\dA-Fa-f]+)\b")
def _hexadecimal(match: Match) -> str:
    return " ".join(["hex", *(spelled(character) or decimal(character) for character in match[1])])


def _grouped(written: str) -> str:
    return " , ".join(map(digits, re.findall(r"\d+", written)))
