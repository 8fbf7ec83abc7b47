import random
from collections import Counter

import numpy as np
import pytest

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.hearer.ngram import UNKNOWN, NGram


def text(seed=0):
    rng = random.Random(seed)
    return [
        rng.choices("abcdefg", [30, 20, 9, 5, 3, 1, 0.2], k=rng.randint(1, 6)) for _ in range(80)
    ]


def by_counting(model, sentences, least, history, unit):
    """Absolute discounting as a textbook writes it."""
    if not history:
        return model.discounted[0][unit]
    ring = [each for sentence in sentences for each in model.ids([*sentence, ""])]
    followers = Counter(
        ring[t]
        for t in range(len(ring))
        if [ring[t - k] for k in range(len(history), 0, -1)] == history
    )
    kept = {
        w: (n - 0.8) / followers.total() for w, n in followers.items() if n >= least[len(history)]
    }
    shorter = by_counting(model, sentences, least, history[1:], unit)
    return kept.get(unit, 0) + (1 - sum(kept.values())) * shorter


@pytest.mark.parametrize("least", [(1,), (1, 1), (1, 1, 1), (2, 2, 3, 3), (1, 1, 999)])
def test_probabilities_match_plain_counting_and_add_up_to_one(least):
    sentences, rng = text(), random.Random(1)
    model = NGram.fit(sentences, least)
    everything = np.arange(len(model.units))
    for _ in range(8):
        history = rng.choices([0, 2, 2, 3, 4, UNKNOWN], k=len(least) - 1)
        found = 10 ** model.log_probabilities([*history, everything], len(history))
        wanted = [by_counting(model, sentences, least, history, unit) for unit in everything]
        assert found == pytest.approx(wanted)
        assert found.sum() == pytest.approx(1)


def test_alternatives_score_as_each_does_alone():
    model = NGram.fit(text())
    together = model.log_probabilities([0, 2, np.arange(7), 3, 2, 0], 1)
    alone = [model.log_probabilities([0, 2, unit, 3, 2, 0], 1) for unit in range(7)]
    assert together == pytest.approx(alone)


def test_background_words_join_the_vocabulary():
    model = NGram.fit(text(), background={"x": 9, "y": 1})
    x, y, z = model.ids("xyz")
    assert z == UNKNOWN
    assert model.discounted[0][x] > 5 * model.discounted[0][y]
    assert model.discounted[0].sum() == pytest.approx(1)


@pytest.mark.parametrize("sentences, least", [([], (1,)), ([["a"]], ()), ([["a"]], (2, 1))])
def test_refuses_what_it_cannot_estimate(sentences, least):
    with pytest.raises(VlbrError):
        NGram.fit(sentences, least)
