import re
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.lexicon import pronounce
from vlbr_torch.phonetics.text import Word, words

PIECES = [*"0123456789.,:/-$' *@\"%^#+=()²½°\n", "th", "s", "km", "A", "IV", "May", "am", "St", "h"]


def said(text):
    return " ".join(word.text for word in words(text))


def read_table(name):
    """Pairs of written and spoken text."""
    lines = Path(__file__).with_name(name).read_text("utf-8").splitlines()
    rows = (line.split(" ⇒ ") for line in lines if line and not line.startswith("# "))
    return [(written.replace(r"\e", "\x1b").replace(r"\n", "\n"), words) for written, words in rows]


@pytest.mark.parametrize(("written", "spoken"), read_table("readings.txt"))
def test_what_is_said(written, spoken):
    assert said(written) == spoken


@pytest.mark.parametrize(
    "prose",
    [
        "I told Mary I would mix the part I like, and did so in a civil way.",
        "May we march? No. Sat there in the sun, Jan said: a man is a man.",
        "LET US SEE WHO AM I TO MIX IT UP WITH PIFF AND THE MILD ADA",
        "Do NOT go. STOP, I AM here, and it is a DISASTER.",
        "McVeigh's o'clock tea was Mark's, for the war I fought.",
    ],
)
def test_prose_keeps_its_words(prose):
    assert said(prose).split() == re.findall("[a-z']+", prose.lower())


@pytest.mark.parametrize("initials", ["SOS", "GPS", "FBI", "GDP", "ETA", "UHF", "USB", "YMCA"])
def test_initials_sound_like_their_letters(initials):
    def phones(text):
        return [phone for word in words(text) for phone in pronounce(word.text).phones]

    assert phones(f"the {initials} one") == phones(f"the {'.'.join(initials)}. one")


def test_layout_makes_pauses():
    marks = [word.punctuation for word in words("# News\n\nAll is\nwell\n- one\n- two")]
    assert marks == [".", "", "", ",", ",", ""]


def test_no_symbol_is_dropped():
    lines = range(0x2500, 0x2580)  # those that draw boxes
    characters = (chr(code) for code in range(0x21, 0x2C00) if code not in lines)
    symbols = [each for each in characters if unicodedata.category(each) in ("Sm", "Sc", "So")]
    assert [each for each in symbols if len(words(f"one {each} two")) < 3] == []


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.integers(-(10**12), 10**12))
def test_a_number_can_be_read_back(value):
    ones = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen"
    ones += " fifteen sixteen seventeen eighteen nineteen"
    tens = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"]
    values = {name: n for n, name in enumerate(ones.split())}
    values |= {name: 20 + 10 * n for n, name in enumerate(tens)}
    scales = {"thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
    sign, total, group = 1, 0, 0
    for word in said(f"({value:,} km)").split()[:-1]:
        if word == "minus":
            sign = -1
        elif word in scales:
            total, group = total + group * scales[word], 0
        else:
            group = group * 100 if word == "hundred" else group + values[word]
    assert sign * (total + group) == value


def test_emphasis_and_punctuation():
    assert words('Mr. *Al Day*, "is 2 * 3 *6?*" No -- etc.') == [
        Word("mister"), Word("al", True), Word("day", True, ","), Word("is"), Word("two"),
        Word("times"), Word("three"), Word("six", True, "?"), Word("no", False, ","), Word("et"),
        Word("cetera", False, "."),
    ]  # fmt: skip


def test_another_script_is_refused():
    with pytest.raises(VlbrError, match="'好'"):
        words("very 好")


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES)).map("".join) | st.text())
def test_any_text_gives_plain_words_or_a_refusal(text):
    try:
        result = words(text)
    except VlbrError:
        assert not text.isascii()
    else:
        assert all(word.text.isascii() and word.text[0].islower() for word in result)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("an *\u043epen* door", "'\u043epen', which holds CYRILLIC SMALL LETTER O"),
        ("the λόγος", "must be English"),
        ("ab" * 51, "at most 100 letters"),
        ("7" * 1001, "1000 digits"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_line(bad, cause):
    with pytest.raises(VlbrError, match=f"^line 4: .*{cause}"):
        words(f"\nOne.\fTwo.\r\n\nThen {bad}.\nEnd.")


def test_a_blank_to_fill_in_is_a_pause():
    assert words(f"Name {'_' * 20_000} here") == words("Name, here")
