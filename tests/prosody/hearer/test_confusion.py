from itertools import pairwise

import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.hearer import english, mandarin
from vlbr_torch.prosody.hearer.confusion import Confusions, count_confusions, read_confusions

WORDS = ["例行", "厉行", "力行", "理性", "合肥", "化肥", "合同", "工业", "胜", "省", "深", ","]


def confused(word, method, stress=None, table=None, language=mandarin, words=WORDS):
    sets = Confusions(language, words, [language.sound(each) for each in words], method, table)
    sound = language.sound(word)
    ids = sets.practical(word, sound) if stress is None else sets.at_stress(word, sound, stress)
    return {words[each] for each in ids}


def test_the_papers_example_of_a_set_that_grows_as_stress_falls():
    assert confused("例行", 1, 1.0) == confused("例行", 5) == {"例行", "厉行", "力行"}
    assert confused("例行", 1, 0.8) == {"例行", "厉行", "力行", "理性"}
    assert confused("例行", 1, 0.0) == set(WORDS) - {","}
    sets = [confused("例行", 1, step / 10) for step in range(11)]
    assert all(wider >= narrower for wider, narrower in pairwise(sets))


@pytest.mark.parametrize(
    "said, heard, value",
    [
        ("ang", "ong", 0.9),
        ("ang", "ing", 0.8),
        ("ian", "in", 0.5),
        ("h", "k", 0.9),
        ("h", "p", 0.8),
    ],
)
def test_table_1_of_the_paper(said, heard, value):
    assert mandarin.similarity(said, heard) == value


def test_method_2_reads_table_2_of_the_paper(tmp_path):
    path = tmp_path / "table.txt"
    path.write_text("# said heard\r\nsheng4\tsheng3\t0.9\r\n\r\nsheng4, shen1, 0.5\r\n", "utf-16")
    table = read_confusions(path)
    assert confused("胜", 2, 0.9, table) == {"胜", "省"}
    assert confused("胜", 2, 0.5, table) == {"胜", "省", "深"}
    assert confused("省", 2, 0.5, table) == {"省"}


def test_methods_3_and_4():
    assert confused("合肥", 3) == {"合肥", "化肥", "合同"}
    assert confused("合肥", 4) == {word for word in WORDS if len(word) == 2}
    assert confused("合肥市", 3) == set()


def test_english_sets():
    words = ["right", "write", "ride", "light", "splurge", "mother", "brother", "table", "."]
    options = {"language": english, "words": words}
    assert confused("right", 5, **options) == {"right", "write"}
    assert confused("right", 1, **options) == {"right", "write", "ride", "light"}
    assert confused("right", 2, table={("t", "d"): 0.6}, **options) == {"right", "write", "ride"}
    assert confused("mother", 3, **options) == {"mother", "brother"}
    assert confused("hmm", 1, 1.0, **options) == set()


@pytest.mark.parametrize("line", ["a b", "a b c", "a b 2", "a b nan", "a b 0.5 0.5"])
def test_a_bad_table_names_its_line(tmp_path, line):
    path = tmp_path / "table.txt"
    path.write_text(f"a b 0.5\n{line}\n")
    with pytest.raises(VlbrError, match=r"table\.txt, line 2"):
        read_confusions(path)


@pytest.mark.parametrize("method", [0, 2, 6])
def test_an_unusable_method_is_refused(method):
    with pytest.raises(VlbrError, match="method"):
        confused("胜", method)


def test_a_recognisers_errors_become_similarities():
    pairs = [("kat", "kat")] * 32 + [("kat", "kad")] + [("kat", "at")] * 32
    assert count_confusions(pairs) == {
        ("t", "d"): round(64**-0.2, 3),
        ("k", "-"): round((32 / 33) ** 0.2, 3),
    }
