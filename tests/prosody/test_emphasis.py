import math
import random
from dataclasses import replace

import pytest
import torch

from vlbr_torch.bitstream.detail.embedded import validate_embedded
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Message, Voice
from vlbr_torch.phonetics.phones import INDEX, PHONES, is_vowel
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import words
from vlbr_torch.prosody.emphasis import table
from vlbr_torch.prosody.emphasis.changes import emphasize
from vlbr_torch.prosody.emphasis.table import Category
from vlbr_torch.prosody.pitch.contour import contour


def phones_of(names):
    return tuple(INDEX[name] for name in names.split())


def test_the_papers_worked_example():
    f0, counts = torch.tensor(table.PAPER_F0).float(), torch.zeros(1, 6, 9)
    for category, names in (
        (Category.BEFORE_PRIMARY, "ey ow ae ch"),
        (Category.AFTER_PRIMARY, "m n"),
    ):
        counts[0, category] = table.phone_types(phones_of(names)).bincount(minlength=9)
    wanted = torch.tensor([Category.IN_PRIMARY])
    question = (
        f0[table.phone_types(phones_of("ey")), wanted],
        table.typical_values(f0, counts),
        wanted,
    )

    costs = table.selection_costs(*question)[0].tolist()
    assert [round(cost, 2) for cost in costs] == [math.inf, 0.08, 0.12, *[math.inf] * 3]
    chosen, factor = table.select(*question)
    assert (chosen.item(), round(factor.item(), 2)) == (Category.BEFORE_PRIMARY, 1.08)


def test_a_sub_node_with_data_is_taken_as_it_is():
    typical = torch.tensor([[200.0, 0, 0, 150, 0, 0]])
    chosen, factor = table.select(torch.tensor([200.0]), typical, torch.tensor([3]))
    assert (chosen.item(), factor.item()) == (3, 1.0)


def test_the_categories_of_the_papers_figure_2():
    script = Script.from_words(words("I have met *Peterson* on one *occasion*."))
    runs = table.categorize(script)[1:-1].unique_consecutive() + 1
    assert runs.tolist() == [6, 4, 1, 3, 5, 4, 2, 1, 3]


def test_every_phone_but_the_pause_has_one_of_nine_types():
    types = table.phone_types(range(len(PHONES)))
    assert types[0] == -1 and set(types[1:].tolist()) == set(range(9))


@pytest.fixture
def level():
    """Two phrases on one pitch, in phones of 0.1 s. The third syllable's vowel is at 0.65 s."""
    phones = phones_of("pau t aa t aa t aa t aa t aa pau t aa pau")
    pitch = Knots(2, (28,) * 39)
    return Message(24_000, 320, phones, (5,) * 15, pitch, syllables=((4, 4),) * 6)


def test_an_emphasised_syllable_is_longer_higher_and_louder(level):
    edited = emphasize(level, 0.5, 0.7)
    assert edited.durations[6] == pytest.approx(5 * 79 / 49, abs=1)
    f0 = contour(edited, 320)
    middle = sum(edited.durations[:6]) + 2
    assert f0[middle] / f0[0] == pytest.approx(1.13**1.6, abs=0.03)
    assert [energy for _, energy in edited.syllables] == [3, 3, 5, 3, 3, 4]
    assert edited.durations[11:] == level.durations[11:] and (f0[-15:] == f0[0]).all()


@pytest.mark.parametrize(("frames", "beyond"), [(2, 3), (3, 4)])
def test_a_glottal_stop_does_not_end_the_phrase_that_emphasis_changes(frames, beyond):
    phones = phones_of("pau t aa pau aa pau aa pau")
    durations = (5, 5, 5, frames, 5, frames, 5, 15 - 2 * frames)
    message = Message(12_800, 320, phones, durations, Knots(2, (28,) * 21), syllables=((4, 4),) * 3)
    edited = emphasize(message, 0.35, 0.45)
    assert [energy for _, energy in edited.syllables] == [beyond, 5, beyond]
    assert edited.durations[3] == edited.durations[5] == frames


def test_a_syllable_where_the_pitch_has_fallen_rises_as_high_as_any(level):
    fallen = replace(level, pitch=Knots(2, (28,) * 21 + (24,) * 18))
    peaks = [contour(emphasize(each, 0.9, 1.1), 320).max().item() for each in (level, fallen)]
    assert peaks[1] == pytest.approx(peaks[0], rel=0.02)


def test_strength_scales_the_change(level):
    lengths = [emphasize(level, 0.5, 0.7, strength).samples for strength in (0, 0.5, 1, 2)]
    assert lengths == sorted(set(lengths))
    assert emphasize(level, 0.5, 0.7, 0) == level


@pytest.mark.parametrize(
    "arguments", [(0, 0.1), (0.7, 0.5), (math.nan, 1), (0, 1, -1), (0, 1, 4), (0, 1, math.nan)]
)
def test_a_span_without_a_syllable_or_a_wild_strength_is_refused(level, arguments):
    with pytest.raises(VlbrError):
        emphasize(level, *arguments)


@pytest.mark.parametrize("seed", range(25))
def test_any_message_stays_fit_to_be_packed(seed):
    rng = random.Random(seed)
    phones = (*(rng.randrange(len(PHONES)) for _ in range(rng.randrange(15))), INDEX["aa"])
    durations = tuple(rng.randint(1, 9) for _ in phones)
    hop = rng.choice([80, 320])
    samples = sum(durations) * hop - rng.randrange(hop)
    message = Message(
        samples,
        hop,
        phones,
        durations,
        Knots(1, tuple(rng.randrange(43) for _ in range(-(-samples // 1280) + 1))),
        syllables=((7, 7),) * sum(map(is_vowel, phones)) * (seed % 2),
        voices=(Voice(0, 30, ()),),
    )
    last_vowel = (sum(durations) - durations[-1]) * hop / 16_000
    edited = emphasize(message, rng.uniform(0, last_vowel), math.inf, rng.uniform(0, 3))
    validate_embedded(edited)
    assert edited.phones == phones and len(edited.syllables) == len(message.syllables)
