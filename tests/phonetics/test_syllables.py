import random

import pytest

from vlbr_torch.phonetics.phones import INDEX, PAUSE, PHONES, is_vowel
from vlbr_torch.phonetics.syllables import syllabify


@pytest.mark.parametrize(
    "expected",
    ["eh k|s t r ax", "s ih ng|er", "ae t|l ax s", "k ey|aa s", "s t r eh ng k th s", "ax|p l ay"],
)
def test_onsets_are_as_long_as_english_allows(expected):
    names = expected.replace("|", " ").split()
    spans = syllabify([INDEX[name] for name in names])
    assert "|".join(" ".join(names[i] for i in span) for span in spans) == expected


def test_consonants_between_pauses_are_in_no_syllable():
    assert syllabify([INDEX[name] for name in ("pau", "sh", "pau", "ow", "pau")]) == [range(3, 4)]
    assert syllabify([]) == []


def test_any_phones_give_one_ordered_syllable_for_each_vowel():
    rng = random.Random(0)
    for _ in range(200):
        phones = rng.choices([*range(len(PHONES)), PAUSE, PAUSE], k=rng.randrange(30))
        spans = syllabify(phones)
        positions = [i for span in spans for i in span]
        assert positions == sorted(set(positions))
        assert len(spans) == sum(map(is_vowel, phones))
        assert all(sum(is_vowel(phones[i]) for i in span) == 1 for span in spans)
        assert all(phones[i] != PAUSE for i in positions)
