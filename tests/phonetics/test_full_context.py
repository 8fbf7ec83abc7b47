import random
import re

import pytest
from nnmnkwii.util import example_label_file

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.full_context import add_syllable_labels, full_context_labels
from vlbr_torch.phonetics.hts_labels import read_labels
from vlbr_torch.phonetics.phones import INDEX, PHONES
from vlbr_torch.phonetics.script import Script, SpokenWord, Syllable
from vlbr_torch.phonetics.text import words

FIELDS = re.compile(r"/[A-L]:|[-^+=@_&#$!;|]")


def test_festivals_labels_are_rebuilt_from_their_structure():
    """Only the part of speech and the end tone, which Festival predicts, may differ."""
    festival = read_labels(example_label_file(phone_level=True))
    fields = [FIELDS.split(label) for label in festival.labels]
    syllables = [
        Syllable(range(at, at + int(own[12])), own[10] == "1", own[11] == "1")
        for at, own in enumerate(fields)
        if own[5] == "1"
    ]
    spoken, first = [], 0
    for word in words("He turned sharply and faced Gregson across the table"):
        own = range(first, first + int(fields[syllables[first].phones.start][32]))
        phones = range(syllables[own[0]].phones.start, syllables[own[-1]].phones.stop)
        spoken.append(SpokenWord(word, phones, own))
        first = own.stop
    ours = full_context_labels(Script(festival.phones, tuple(syllables), tuple(spoken)))
    # Festival breaks a phrase after "sharply" without a pause, so places in phrases differ too.
    comparable = [*range(5, 15), *range(25, 33), 39, 40]
    for mine, theirs in zip(ours, fields, strict=True):
        assert [FIELDS.split(mine)[i] for i in comparable] == [theirs[i] for i in comparable]


def test_a_label_in_full():
    labels = full_context_labels(Script.from_words(words("Oh, will they forget it?")))
    assert labels[11] == (
        "er^g-eh+t=ih@2_2/A:0_0_2/B:1-1-3@2-1&4-2#2-2$1-1!2-1;0-0|eh/C:1+0+2"
        "/D:content_1/E:content+2@3+2&2+1#1+1/F:content_1/G:1_1/H:5=4^2=1|H-H%/I:0=0/J:6+5-2"
    )


def test_emphasis_accents_a_function_word():
    plain, marked = (Script.from_words(words(text)) for text in ("It was red", "It *was* red"))
    assert [syllable.accented for syllable in plain.syllables] == [False, False, True]
    assert [syllable.accented for syllable in marked.syllables] == [False, True, True]


def test_a_word_without_a_vowel_has_no_syllable():
    script = Script.from_words(words("Hmm, yes"))
    assert [len(word.syllables) for word in script.words] == [0, 1]
    assert "/B:x-x-x@" in full_context_labels(script)[1]


def test_syllable_labels_name_the_previous_and_the_current_syllable():
    phones = [INDEX[name] for name in ("pau", "n", "ow", "pau", "iy", "pau")]
    labels = add_syllable_labels([""] * 6, phones, [(1, 2), (7, 0)])
    assert " ".join(labels) == (
        "/K:x_x/L:x_x /K:x_x/L:1_2 /K:x_x/L:1_2 /K:1_2/L:x_x /K:1_2/L:7_0 /K:7_0/L:x_x"
    )
    with pytest.raises(VlbrError, match="2 syllables"):
        add_syllable_labels([""] * 6, phones, [(1, 2)])


def test_any_phones_give_labels_with_all_53_fields():
    rng = random.Random(0)
    for _ in range(50):
        phones = rng.choices(range(len(PHONES)), k=rng.randrange(1, 20))
        labels = full_context_labels(Script.from_phones(phones))
        assert [FIELDS.split(label)[2] for label in labels] == [PHONES[p] for p in phones]
        assert {len(FIELDS.split(label)) for label in labels} == {53}
