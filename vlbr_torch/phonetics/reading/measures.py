"""Amounts with their units, and the fractions and magnitudes that look like them."""

import re

from vlbr_torch.phonetics.reading import numbers
from vlbr_torch.phonetics.reading.numbers import DECIMAL, decimal
from vlbr_torch.phonetics.reading.rules import END, Match, Rules, follows, one_of, precedes
from vlbr_torch.phonetics.reading.units import UNITS, counted, is_attribute, named

RULES = Rules()

#: After a space, "in" is a preposition unless something shows that it is not.
_NO_PREPOSITION = r"(?!(?<=[ -])in(?!\^|\.? (?:x|by|long|wide|tall|high|deep|thick)\b))"
_UNIT = (
    rf"{_NO_PREPOSITION}(?P<unit>{one_of(UNITS)})(?:(?<=[mtnid])\^?(?P<power>[23])(?!\d))?"
    rf"(?:(?<=°)|{END})(?!'[a-z])"
)
_PER = (
    "second|minute|hour|day|night|week|month|year|person|head|capita|unit|item|piece|serving|dose"
    "|share|mile|gallon|liter|litre|meter|metre|kilo|pound|ton|acre|barrel|user"
)
_MASSES = "people|users|viewers|views|visitors|copies|dollars|pounds|euros|tons|tonnes|homes|jobs"
_WARMTH = r"(?i:\b(?:temp\w*|fever|oven|heat|bake|highs?|lows?|hot|cold|warm|outside)\b)"
_WHOSE = r"\b(?:the|his|her|my|y?our|their)"
_DECADE_BEFORE = (
    rf"(?i:'|(?:{_WHOSE}|\b(?:early|mid|late|high|low|upper|lower))[ -]"
    rf"|{_WHOSE} (?:\w+[ -])?'?\d+0'?s(?:, \d0s)*(?:,| ?-|,? and| or| to) ?)"
)
_DECADE_AFTER = r"(?i:[ -](?:music|songs?|hits|rock|pop|bands?|movies?|films?|style|fashion|era)\b)"
_SECONDS_AFTER = r" (?:timeout|timer|delay|limit|interval|window|mark|clip)\b"


@RULES.on(rf"(\d{{1,4}})('?)s{END}")
def _plural(match: Match) -> str | None:
    """As in "the 60s" and "two 747s". Otherwise the "s" is for seconds."""
    in_context = follows(match, _DECADE_BEFORE) or precedes(match, _DECADE_AFTER)
    in_context |= follows(match, r"(?i:\b(?:two|three|four|all|pair of|boeing) )")
    is_plural = match[2] or in_context or re.fullmatch(r"(?:1[1-9]|20)\d0", match[1])
    if not is_plural or precedes(match, _SECONDS_AFTER):
        return None
    return numbers.plural(numbers.label(match[1]))


@RULES.on(rf"({DECIMAL})(M| ?bn|[kKB](?= [a-z]+s\b)|[kKmB](?= (?:{_MASSES})\b)){END}")
def _magnitude(match: Match) -> str | None:
    if re.fullmatch("[248]K", match[0]):  # a screen
        return None
    scale = {"k": "thousand", "m": "million", "b": "billion"}[match[2].strip()[0].lower()]
    return f"{decimal(match[1])} {scale}"


@RULES.on(rf"({DECIMAL}) ?([CF]){END}")
def _temperature(match: Match) -> str | None:
    cued = follows(match, rf"(?<!\w)[-−]|{_WARMTH}[^.]*") or precedes(match, f"[^.]*{_WARMTH}")
    return counted(match[1], UNITS[f"°{match[2]}"]) if cued or "." in match[1] else None


@RULES.on(rf"({DECIMAL})(?: A(?![ -][A-Za-z])|(?<=\.\d)A| ?A(?= (?:fuse|breaker|current))){END}")
def _current(match: Match) -> str | None:
    return None if precedes(match, r"\.[A-Z]") else _measured(match, match[1], "amp")


@RULES.on(rf"""(\d{{1,3}})° ?(\d\d?(?:\.\d+)?)' ?(?:({DECIMAL})(?:"|'') ?)?""")
def _angle(match: Match) -> str:
    return _parts(match, "degree", "minute", "second")


@RULES.on(r"""(\d)(?:'| ?ft) ?(\d\d?)(?:"|''| ?in\b|(?<='\d)\b|(?<='\d\d)\b)""")
def _height(match: Match) -> str:
    return _parts(match, "foot", "inch")


@RULES.on(rf"(?=\d+[dhm] ?\d)(?:(\d+)d ?)?(?:(\d+)h ?)?(?:(\d+)m(?:in)? ?)?(?:(\d+)s)?(?<! ){END}")
@RULES.on(rf"(?:(\d+)d(?= ago\b)|(\d\d?)h([0-5]\d)){END}")
def _duration(match: Match) -> str | None:
    is_one_part = sum(map(bool, match.groups())) < 2 and not match[1]
    return None if is_one_part else _parts(match, "day", "hour", "minute", "second")


@RULES.on(r"""(?<=\d)["'](?!\w)""")
def _feet_or_inches(match: Match) -> str | None:
    paragraph = match.string[max(0, match.start() - 1000) : match.start()].rpartition("\n\n")[2]
    if re.search(rf"(?<!\w){match[0]}\S", paragraph):
        return None  # it closes a quotation
    is_single = follows(match, r"(?<![\d.,])1|\ban? [\d.]+|(?<!\d )\d/\d+")
    return named("inch" if match[0] == '"' else "foot", not is_single)


@RULES.on(rf"(?:(\d+)[ -])?(\d\d?)/(\d\d?|1000?)(?i:st|nd|rd|th)?s?(?!\d|[/.]\d)(?: ?{_UNIT})?")
def _fraction(match: Match) -> str | None:
    above, below = int(match[2]), int(match[3])
    if not 0 < above < below or (below > 10 and below not in (12, 16, 32, 64, 100, 1000)):
        return None
    said = numbers.fraction(above, below)
    if match[1]:
        said = f"{decimal(match[1])} and {re.sub('^one (?!e)', 'a ', said)}"
    return f"{said} {named(_unit(match), bool(match[1]))}" if match["unit"] else said


@RULES.on(rf"(?P<amount>(?<![\d.])0\d{{3}}|{DECIMAL})(?P<joint>[ -]?){_UNIT}(?:\.(?= [a-z]))?")
def _measure(match: Match) -> str | None:
    if match["joint"] and len(match["unit"]) == 1 and precedes(match, r"[-.]\w|\.? [A-Z]"):
        return None  # an initial
    if re.fullmatch(r"0\d{3} ?hr?s?", match[0]):
        return f"{numbers.label(match['amount'])} hours"
    if match["joint"] == "-":
        return f"{decimal(match['amount'])} {_unit(match)}"
    return _measured(match, match["amount"], _unit(match))


@RULES.on(rf" ?/ ?(?:{_UNIT}|(?P<word>{_PER})\b)")
def _per_unit(match: Match) -> str | None:
    amount = rf"\d\S*(?: [^\s/]+){{0,2}}|\b(?:[a-z]{{3,}}(?<!day)s|{one_of(UNITS)})"
    return f"per {match['word'] or _unit(match)}" if follows(match, amount) else None


@RULES.on(r"/(?:(d|y)\b|(?=[a-z]{3}|10+ ?[a-zA-Z]))")
def _per_thing(match: Match) -> str | None:
    """As in "5 apples/box", "$3/ticket" and "6 l/100 km"."""
    if not follows(match, rf"[$£€][\d,.]+|\d ?(?:[a-z]+s|{one_of(UNITS)})"):
        return None
    return "per " + {"d": "day", "y": "year"}.get(match[1], "")


@RULES.on(rf"(?<![A-Za-z])(?=°[CF]|\w{1, 20}/(?:h|s|hr|min|[dm]?[lL]|kg)\b|[kcm]m\^[23]){_UNIT}")
@RULES.on(rf"(?:(?<=per )|(?<=illion )|(?<=thousand )){_UNIT}")
def _lone_unit(match: Match) -> str:
    return named(_unit(match), not follows(match, "per "))


def _unit(match: Match) -> str:
    return {"2": "square ", "3": "cubic "}.get(match["power"], "") + UNITS[match["unit"]]


def _measured(match: Match, amount: str, unit: str) -> str:
    return f"{decimal(amount)} {unit}" if is_attribute(match) else counted(amount, unit)


def _parts(match: Match, *units: str) -> str:
    """One amount for each group that matched, in the unit at its place."""
    parts = zip(match.groups(), units, strict=False)
    return " ".join(
        counted(re.sub(r"^0(?=\d)", "", amount), unit) for amount, unit in parts if amount
    )
