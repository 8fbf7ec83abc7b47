import re

import pytest
import torch
import yaml
from nnmnkwii.util import example_label_file, example_question_file

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import bundled
from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.contexts import FACTORS, ContextSet
from vlbr_torch.phonetics.full_context import add_syllable_labels, full_context_labels
from vlbr_torch.phonetics.hts_labels import read_labels
from vlbr_torch.phonetics.questions import answer
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.phonetics.text import words

PHONES = ["second_previous_phone", "previous_phone", "phone", "next_phone", "second_next_phone"]
BASELINE = {*PHONES, "previous_syllable_phones", "syllable_phones", "syllable_vowel"}

#: Where the HTS label format keeps each factor, counting its 53 fields from 0.
PLACES = {name: place for place, name in enumerate(PHONES)} | {
    "phone_from_syllable_start": 5, "phone_from_syllable_end": 6,
    "previous_syllable_stress": 7, "previous_syllable_accent": 8, "previous_syllable_phones": 9,
    "syllable_stress": 10, "syllable_accent": 11, "syllable_phones": 12,
    "syllable_from_word_start": 13, "syllable_from_word_end": 14,
    "syllable_from_phrase_start": 15, "syllable_from_phrase_end": 16, "syllable_vowel": 25,
    "next_syllable_stress": 26, "next_syllable_accent": 27, "next_syllable_phones": 28,
    "content_word": 31,
    "previous_syllable_pitch": -4, "previous_syllable_energy": -3,
    "syllable_pitch": -2, "syllable_energy": -1,
}  # fmt: skip


def configured(name):
    return yaml.safe_load((bundled("conf") / "context" / f"{name}.yaml").read_text())


def labelled(labels, phones):
    pairs = [(i % 8, i * i % 8) for i in range(len(syllabify(phones)))]
    return add_syllable_labels(labels, phones, pairs)


@pytest.mark.parametrize(
    ("name", "own"),
    [("baseline", ()), ("conventional", ("stress", "accent")), ("proposed", ("pitch", "energy"))],
)
def test_the_three_sets_are_table_2(name, own):
    added = {f"{which}syllable_{factor}" for which in ("previous_", "") for factor in own}
    assert set(configured(name)["factors"]) == BASELINE | added
    contexts = ContextSet.from_factors(**configured(name))
    assert contexts.from_text == (name == "conventional")
    assert contexts.uses_syllable_labels == (name == "proposed")


def test_every_pattern_asks_about_its_own_field_and_no_other():
    festival = read_labels(example_label_file(phone_level=True))
    script = Script.from_words(words("Well, the strength of a university is not its size, is it?"))
    labels = labelled(festival.labels, festival.phones)
    labels += labelled(full_context_labels(script), script.phones)
    fields = [re.split(r"/[A-L]:|[-^+=@_&#$!;|]", label) for label in labels]
    assert set(PLACES) == set(FACTORS)
    questions = ContextSet.from_factors("all", list(FACTORS)).questions

    def truth(name, own):
        factor, relation, value = re.fullmatch(r"(\w+)(==|<=|-|)(\w*)", name).groups()
        if factor.endswith("_pitch_and_energy"):
            place = PLACES[factor.removesuffix("_and_energy")]
            return own[place] == own[place + 1] == value
        field = own[PLACES[factor]]
        if relation == "-":
            pause = field in ("x", "sil") and factor in PHONES
            return ("pau" if pause else field) in PHONE_CLASSES[value]
        if relation == "<=":
            return field != "x" and int(field) <= int(value)
        return field == (value or ("content" if factor == "content_word" else "1"))

    for own, answers in zip(fields, answer(questions, labels).tolist(), strict=True):
        said = {question.name for question, yes in zip(questions, answers, strict=True) if yes}
        assert said == {question.name for question in questions if truth(question.name, own)}
    assert sum("_and_" in question.name for question in questions) == 16


def test_labels_without_pitch_and_energy_count_as_the_neutral_ones():
    questions = ContextSet.from_factors(**configured("proposed")).questions
    festival = read_labels(example_label_file(phone_level=True))
    labels = [*festival.labels, *full_context_labels(Script.from_phones(festival.phones))]
    neutral = [f"{label}/K:4_4/L:4_4" for label in labels]
    assert torch.equal(answer(questions, labels), answer(questions, neutral))


def test_a_question_file_makes_a_set():
    contexts = ContextSet.from_factors("mine", question_file=example_question_file())
    assert contexts.from_text and len(contexts.questions) == 373


def test_mistakes_are_named():
    with pytest.raises(VlbrError, match=r"no factor 'colour'.*syllable_vowel"):
        ContextSet.from_factors("mine", ["phone", "colour"])
    with pytest.raises(VlbrError, match="needs factors"):
        ContextSet.from_factors("mine")
