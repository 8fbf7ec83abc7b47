import random
from itertools import product

import numpy as np
import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.hearer.ideal import hear, syllable_units
from vlbr_torch.prosody.hearer.model import Hearer
from vlbr_torch.prosody.hearer.ngram import NGram

TEXT = [each.split() for each in ["the cat sat"] * 20 + ["the bat sat"] * 2 + ["a dog ran"] * 5]


def likeliest(model, sets):
    return max(product(*sets), key=lambda ids: model.log_probabilities([0, *ids, 0], 1))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_wide_beam_finds_what_enumeration_does(order):
    rng = random.Random(order)
    model = NGram.fit(
        [rng.choices("abcde", [9, 7, 5, 3, 1], k=5) for _ in range(200)], (1,) * order
    )
    for _ in range(5):
        sets = [np.array(rng.sample(range(2, 7), 3)) for _ in range(4)]
        assert tuple(hear(model, sets, 100)) == likeliest(model, sets)


def test_the_result_is_understood_and_no_word_can_do_with_less():
    hearer = Hearer.over("english", NGram.fit(TEXT)).with_confusions(1)
    units = ["the", "bat", "sat"]
    ids, stress = hearer.ngram.ids(units), hearer.ideal(units)

    def understood(stress):
        sets = map(hearer.confusions.at_stress, units, [hearer.sounds[i] for i in ids], stress)
        return list(likeliest(hearer.ngram, sets)) == ids

    assert understood(stress)
    assert stress[1] == max(stress) > 0
    for place in np.flatnonzero(stress):
        assert not understood([s - 0.1 * (at == place) for at, s in enumerate(stress)])
    assert hearer.ideal(["the", "cat", "sat"]) == [0, 0, 0]


def test_a_pause_needs_stress_only_where_it_tells_readings_apart():
    usual, rare = syllable_units(["语音", "合成了"]), syllable_units(["语音合", "成了"])
    hearer = Hearer.over("mandarin", NGram.fit([usual] * 20 + [rare] * 2, (1, 1, 1, 1)))
    hearer = hearer.with_confusions(1)
    assert max(hearer.ideal(usual)[1::2]) == 0
    assert max(hearer.ideal(rare)[1::2]) == 0.6


def test_an_endless_sentence_is_refused():
    with pytest.raises(VlbrError, match="at most"):
        Hearer.over("english", NGram.fit(TEXT)).ideal(["cat"] * 100)
