import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.text import Word, words


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("0 13 40 105", "zero thirteen forty one hundred five"),
        ("1,002,030", "one million two thousand thirty"),
        ("1,2,3", "one two three"),
        ("3.14 or .5", "three point one four or point five"),
        ("-4° 2-3", "minus four degrees two three"),
        ("007", "zero zero seven"),
        ("1908 1900 2005", "nineteen oh eight nineteen hundred two thousand five"),
        ("the 1980s, '60's", "the nineteen eighties sixties"),
        ("1st 22nd 12th 30th 100th", "first twenty second twelfth thirtieth one hundredth"),
        ("$1 $0.01 £2.50", "one dollar one cent two pounds fifty pence"),
        ("€1.5 million", "one point five million euros"),
        ("9:05 12:00", "nine oh five twelve o'clock"),
        ("½ 3/4 24/7", "one half three quarters twenty four seven"),
        ("50% R&D", "fifty percent r and d"),
        ("Dr. Drew, e.g. U.S.", "doctor drew for example u. s."),
        ("“DON’T,” ‘she’ said", "don't she said"),
        ("naïve Œuvre ﬁne soft\xadware", "naive oeuvre fine software"),
        ("well-known—so…", "well known so"),
    ],
)
def test_what_is_said(written, said):
    assert [word.text for word in words(written)] == said.split()


def test_emphasis_and_punctuation():
    assert words('Mr. *Al Day*, "is 2 * 3 *6?*" No -- etc.') == [
        Word("mister"), Word("al", True), Word("day", True, ","), Word("is"), Word("two"),
        Word("three"), Word("six", True, "?"), Word("no", False, ","), Word("et"),
        Word("cetera", False, "."),
    ]  # fmt: skip


def test_another_script_is_refused():
    with pytest.raises(VlbrError, match="'好'"):
        words("very 好")


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("0123456789.,:/-$' *sth") | st.text())
def test_any_text_gives_plain_words_or_a_refusal(text):
    try:
        result = words(text)
    except VlbrError:
        assert not text.isascii()
    else:
        assert all(word.text.isascii() and word.text[0].islower() for word in result)
