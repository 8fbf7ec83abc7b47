import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics.pronunciation import held_out_errors
from vlbr_torch.phonetics.letter_to_sound import LetterToSound
from vlbr_torch.phonetics.lexicon import Lexicon, load_lexicon, pronounce, read_lexicon
from vlbr_torch.phonetics.phones import PHONES, is_vowel
from vlbr_torch.phonetics.text import words

STEMS = {
    "walk": "W AO1 K", "judge": "JH AH1 JH", "carry": "K AE1 R IY0", "plot": "P L AA1 T",
    "bird": "B ER1 D", "wish": "W IH1 SH", "full": "F UH1 L",
}  # fmt: skip


def spelled(pronunciation):
    return " ".join(PHONES[phone] for phone in pronunciation.phones)


def test_a_dictionary_word_has_its_schwa_and_stress():
    assert (spelled(pronounce("Above")), pronounce("above").stress) == ("ax b ah v", (0, 1))


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("walks", "w ao k s"), ("walked", "w ao k t"), ("judge’s", "jh ah jh ih z"),
        ("judging", "jh ah jh ih ng"), ("carried", "k ae r iy d"), ("wishes", "w ih sh ih z"),
        ("plotted", "p l aa t ih d"), ("birdless", "b er d l ax s"), ("unwish", "ax n w ih sh"),
        ("birdwalk", "b er d w ao k"), ("bird-walks", "b er d w ao k s"),
    ],
)  # fmt: skip
def test_words_are_built_from_known_parts(word, phones):
    assert spelled(Lexicon(STEMS).pronounce(word)) == phones


@pytest.mark.parametrize(
    ("word", "phones"),
    [("GPS", "jh iy p iy eh s"), ("SOS", "eh s ow eh s"), ("realism", "r iy ax l ih z ax m")],
)
def test_the_shipped_dictionary_is_read_with_its_corrections(word, phones):
    assert spelled(pronounce(word)) == phones


def test_held_out_words_are_mostly_right():
    phone_error, word_error = held_out_errors(60)
    assert phone_error < 13 and word_error < 50


@pytest.mark.parametrize("word", ["zorblatt", "qqq", "aeiouy", "x'z", "hhhe", "ba" * 30])
def test_any_spelling_can_be_said(word):
    phones, stress = pronounce(word)
    assert len(stress) == sum(map(is_vowel, phones)) and 1 in stress


def test_a_word_without_vowels_is_spelled_out():
    assert spelled(pronounce("xkcd")) == "eh k s k ey s iy d iy"


def test_a_user_lexicon_comes_first(tmp_path):
    text = (
        ";;; mine\r\n\r\nTOMATO\tT AH0 M AA1 T OW2\r\ntomato(2) T\r\nVölbér v ax l b er # ours\r\n"
    )
    (tmp_path / "words").write_text(text, encoding="utf-16")
    lexicon = load_lexicon(tmp_path / "words")
    assert spelled(lexicon.pronounce("tomato")) == "t ax m aa t ow"
    assert spelled(lexicon.pronounce("volbers")) == "v ax l b er z"
    assert lexicon.pronounce("Völbér").stress == (0, 1)


@pytest.mark.parametrize(
    "text",
    [
        "gnu: G N UW1", "gnu|G N UW1", "gnu = G N UW1", 'word,phones\n"gnu","G N UW1"',
        "gnu 0.2 N UW1\ngnu 1\tG N UW1", "gnu\t0.99\t0.1\t1.2\t0.9\tG N UW1",
        "gnu\t0.99\t0.1\t1.2\t0.9\tN UW1\ngnu\tG N UW1", "GNU 1e-05 N UW1\nGNU .5 G N UW1",
        "!SIL 1.0 SIL_S\n<UNK> 1.0 SPN_S #1\nGNU 1.0 G_B N_I UW1_E #2",
        "gnu;0,5;N UW1\ngnu;0,9;G N UW1", "<s>\n[COUGH] CGH\n<unk> oov\n{LG}\tspn\ngnu G N UW1",
    ],
)  # fmt: skip
def test_an_entry_may_be_set_out_in_many_ways(tmp_path, text):
    (tmp_path / "words").write_text(text)
    assert read_lexicon(tmp_path / "words") == {"gnu": "G N UW1"}


def test_lines_that_are_not_used_are_named(tmp_path, caplog):
    text = "<unk> spn\npolish P AA1 L IH0 SH\nPolish P OW1 L IH0 SH\n!sil SIL\nда D AA1"
    (tmp_path / "words").write_text(text, "utf-8")
    assert list(read_lexicon(tmp_path / "words")) == ["polish", "да"]
    assert all(f"words, line {lines}: not used" in caplog.text for lines in ("1, 4", "3"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Use SQL's help (or sql).", "use sql's help or sql"),
        ("Anne-Marie and Anne-Sophie", "anne-marie and anne sophie"),
        ("3M, AT&T and C++ paid 5 GB", "3m at&t and c++ paid five gb"),
        ("$5 million for 3.3", "five million dollars for three point three"),
        ("don't don it", "don't don it"),
    ],
)
def test_own_words_stay_whole_and_the_rest_is_read_as_ever(text, said):
    own = {"sql", "anne-marie", "3m", "at&t", "c++", "gb", "million", "3", "don"}
    assert " ".join(word.text for word in words(text, own)) == said


def test_an_own_word_keeps_its_emphasis_and_punctuation():
    assert words("*R2D2*, go", {"r2d2"})[0] == ("r2d2", True, ",")


def test_entries_that_repeat_the_dictionary_leave_the_reading_rules_alone():
    own = {"walk": "W AO K", "bird": "B IY1 D", "a": "EY1", "r2d2": "AA1 R T UW0"}
    lexicon = Lexicon(STEMS, own)
    assert lexicon.own_words == {"bird", "r2d2"}
    assert spelled(lexicon.pronounce("r2d2's")) == "aa r t uw z"


@pytest.mark.parametrize("line", ["dog D OH1 G", "dog", "dog D1 AO G"])
def test_a_bad_entry_is_named_by_its_line(tmp_path, line):
    (tmp_path / "words").write_text(f"cat K AE1 T\n\n{line}\n")
    with pytest.raises(VlbrError, match="words, line 3"):
        read_lexicon(tmp_path / "words")


@pytest.mark.parametrize(
    ("british", "american"),
    [("litres", "liters"), ("calibre", "caliber"), ("analyse", "analyze"), ("vapour", "vapor")],
)
def test_a_british_spelling_sounds_like_the_american_one(british, american):
    assert pronounce(british) == pronounce(american)


def test_a_guess_gives_each_letter_its_own_sound():
    """The second "l" of "milli" must not take the sounds of "il", and silence the letters after."""
    guess = LetterToSound({"millilitre": "M IH1 L AH0 L IY2 T ER0", "lid": "L IH1 D"})
    assert guess("litre").split()[:2] in (["L", "IY1"], ["L", "IH1"])
