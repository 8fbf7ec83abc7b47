"""Numbers, ordinals, times and money, spelled out in American English."""

import re

_SMALL = (
    "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven",
    "twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen",
)  # fmt: skip
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_SCALES = (
    (10**12, "trillion"), (10**9, "billion"), (10**6, "million"), (1000, "thousand"),
    (100, "hundred"),
)  # fmt: skip
_ORDINALS = {
    "one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth",
    "nine": "ninth", "twelve": "twelfth",
}  # fmt: skip
_CURRENCIES = {
    "$": ("dollar", "cent", "cents"),
    "£": ("pound", "penny", "pence"),
    "€": ("euro", "cent", "cents"),
}
_LONGEST_CARDINAL = 15

_INTEGER = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)"
_DECIMAL = rf"(?:{_INTEGER}(?:\.\d+)*|(?<![\w.])\.\d+)"
#: Matches, in lower-case text, anything that `spell` reads.
NUMBER = (
    rf"(?:(?<![^\s(*])-)?(?:[$£€]{_DECIMAL}(?: (?:thousand|[mb]illion|trillion)\b)?"
    rf"|\d\d?:[0-5]\d(?!\d)|[1-9]/(?:10|[2-9])(?![\d/])"
    rf"|{_INTEGER}(?:st|nd|rd|th|'?s)\b|{_DECIMAL})"
)


def spell(number: str) -> list[str]:
    """The words of one match of ``NUMBER``."""
    number = number.replace("'", "")
    if number[0] == "-":
        return ["minus", *spell(number[1:])]
    if number[0] in _CURRENCIES:
        return _money(number[1:], *_CURRENCIES[number[0]])
    if ":" in number:
        hours, minutes = map(int, number.split(":"))
        return _pair(hours, minutes, "o'clock" if 1 <= hours <= 12 else "hundred")
    if "/" in number:
        return _fraction(*map(int, number.split("/")))
    if number.endswith(("st", "nd", "rd", "th")):
        *words, last = _decimal(number[:-2])
        return [*words, _ordinal(last)]
    if number.endswith("s"):
        *words, last = spell(number[:-1])
        return [*words, "sixes" if last == "six" else re.sub("y$", "ie", last) + "s"]
    if re.fullmatch(r"1[1-9]\d\d|20[1-9]\d", number):  # most likely a year
        return _pair(*divmod(int(number), 100), "hundred")
    return _decimal(number)


def _cardinal(value: int) -> list[str]:
    if value < 20:
        return [_SMALL[value]]
    for size, name in _SCALES:
        if value >= size:
            count, rest = divmod(value, size)
            return [*_cardinal(count), name, *(_cardinal(rest) if rest else [])]
    return [_TENS[value // 10 - 2], *(_cardinal(value % 10) if value % 10 else [])]


def _ordinal(word: str) -> str:
    return _ORDINALS.get(word, re.sub("y$", "ie", word) + "th")


def _digits(digits: str) -> list[str]:
    return [_SMALL[int(digit)] for digit in digits]


def _decimal(number: str) -> list[str]:
    whole, *fractions = number.replace(",", "").split(".")
    is_quantity = 0 < len(whole) <= _LONGEST_CARDINAL and whole[0] != "0"
    words = _cardinal(int(whole)) if is_quantity else _digits(whole)
    for fraction in fractions:
        words += ["point", *_digits(fraction)]
    return words


def _pair(high: int, low: int, round_word: str) -> list[str]:
    """Two numbers said as in a year or a time of day."""
    if low == 0:
        return [*_cardinal(high), round_word]
    return [*_cardinal(high), *(["oh"] if low < 10 else []), *_cardinal(low)]


def _fraction(above: int, below: int) -> list[str]:
    if above >= below:
        return [_SMALL[above], _SMALL[below]]
    part = {2: "half", 4: "quarter"}.get(below, _ordinal(_SMALL[below]))
    return [_SMALL[above], part + "s" * (above > 1)]


def _money(amount: str, unit: str, coin: str, coins: str) -> list[str]:
    amount, *scale = amount.split()
    whole, _, cents = amount.partition(".")
    if scale or len(cents) not in (0, 2):
        return [*_decimal(amount), *scale, unit + "s"]
    words = []
    if whole.strip("0") or not cents.strip("0"):
        words += [*_decimal(whole or "0"), unit if whole == "1" else unit + "s"]
    if cents.strip("0"):
        words += [*_cardinal(int(cents)), coin if cents == "01" else coins]
    return words
