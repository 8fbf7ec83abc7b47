import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.text import words
from vlbr_torch.prosody.hearer.model import Hearer, load_hearer, stress_levels
from vlbr_torch.prosody.hearer.ngram import NGram
from vlbr_torch.prosody.hearer.practical import Regression


def test_a_word_with_likelier_rivals_ranks_below_them_as_in_figure_1():
    text = [["合肥", "大学", place] for place in ["南京"] * 9 + ["地区"] * 5 + ["南区"]] + [
        ["化肥"]
    ]
    hearer = Hearer.over("mandarin", NGram.fit(text))
    sentence = ["合肥", "大学", "南区"]
    first, _, last = hearer.rankings(sentence)
    assert [hearer.ngram.units[each] for each in first.ids] == ["合肥", "化肥"]
    assert [hearer.ngram.units[each] for each in last.ids] == ["南京", "地区", "南区"]

    def whole(units):
        return hearer.ngram.log_probabilities([0, *hearer.ngram.ids(units), 0], 1)

    assert first.features()[1] == pytest.approx(whole(["化肥", *sentence[1:]]) - whole(sentence))
    assert last.features()[0] == pytest.approx(whole([*sentence[:2], "南京"]) - whole(sentence))


def test_regression_matches_scikit_learn_and_finds_the_thresholds():
    features = np.random.default_rng(0).normal(size=(3000, 3))
    levels = np.digitize(features @ [1.0, -2.0, 0.0], [-1.0, 2.0])
    regression = Regression.fit(features, levels)
    peer = LinearRegression().fit(features, levels)
    assert regression.estimates(features) == pytest.approx(peer.predict(features), abs=0.005)
    assert np.mean(regression.levels(features) == levels) > 0.97


def test_the_shipped_hearer_stresses_content_words():
    spoken = words("It was the beginning of a magnificent adventure. And the end?")
    levels = dict(zip((word.text for word in spoken), stress_levels(spoken), strict=True))
    assert all(levels[word] == 0 for word in ("was", "the", "of", "a"))
    assert all(levels[word] > 0 for word in ("beginning", "magnificent"))
    assert stress_levels([]) == []


def test_a_stored_hearer_with_any_array_missing_or_cut_is_refused():
    part = load_hearer("english").to_part()
    for name, tensor in part.tensors.items():
        for broken in (tensor[: len(tensor) // 2], torch.zeros(())):
            with pytest.raises(VlbrError, match="damaged"):
                Hearer.from_part(Part(part.config, part.tensors | {name: broken}))
    with pytest.raises(VlbrError, match="damaged"):
        Hearer.from_part(Part(part.config, {}))
