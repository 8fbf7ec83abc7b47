import random
from types import SimpleNamespace

import pytest
import torch

from vlbr_torch import Codec
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.papers.accent_groups import (
    boundary_accuracy,
    compare_coders,
    compare_units,
)
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import Word
from vlbr_torch.prosody.intonation import descriptors
from vlbr_torch.prosody.intonation.descriptors import Description
from vlbr_torch.prosody.intonation.model import UNITS, IntonationModel, event_vector
from vlbr_torch.prosody.pitch import tilt
from vlbr_torch.prosody.pitch.accent_groups import groups_from_ends
from vlbr_torch.training.prosody import intonation
from vlbr_torch.training.prosody.intonation import Example, fit_intonation, grow_regression_tree

tree = pytest.importorskip("sklearn.tree")


def example(seed):
    """A speaker who puts one hill on each foot: an accented syllable and the weak ones after it."""
    rng = random.Random(seed)
    vocabulary = ["cat", "paper", "the", "attack", "of", "capital"]
    script = Script.from_words([Word(rng.choice(vocabulary)) for _ in range(rng.randint(3, 6))])
    description = Description(script, [rng.randint(6, 9) for _ in script.phones])
    feet = groups_from_ends([*(each.accented for each in script.syllables[1:]), True])
    f0 = description.timing.render(feet, [tilt.Event(5.0, 0.8, 0.0, 0.5)] * len(feet))
    return Example(description, f0, feet)


@pytest.fixture(scope="module")
def model():
    trained = fit_intonation([example(seed) for seed in range(60)], 3, 3, 3, 20)
    return IntonationModel.from_part(trained.to_part())


def test_a_converted_tree_predicts_as_scikit_learn_does():
    generator = torch.Generator().manual_seed(0)
    features, unseen = torch.rand(2, 300, 5, generator=generator)
    targets = (4 * features[:, :1]).sin() + features[:, 3:4]
    theirs = tree.DecisionTreeRegressor(min_samples_leaf=9, random_state=0).fit(features, targets)
    ours = grow_regression_tree(features, targets, 9)
    assert ours(unseen)[:, 0].tolist() == pytest.approx(theirs.predict(unseen).tolist(), abs=1e-4)
    assert grow_regression_tree(features, targets, 300)(unseen).unique().numel() == 1


def test_the_features_have_the_widths_that_stored_trees_are_checked_against(model):
    description, _, groups = example(0)
    assert description.frames().shape[1] == descriptors.FRAME_COLUMNS
    assert description.groups(groups).shape[1] == descriptors.GROUP_COLUMNS
    assert description.boundaries(model.grammar).shape[1] == descriptors.BOUNDARY_COLUMNS


def test_an_events_level_is_the_mean_of_its_contour():
    event = tilt.Event(5.0, 0.6, -0.4, 0.3)
    mean = tilt.synthesize(event, 500).mean().item()
    assert event_vector(event)[0] == pytest.approx(mean, abs=1e-4)


def test_the_speakers_grouping_is_learned_and_beats_the_other_units(model):
    unseen = [example(seed) for seed in range(100, 115)]
    assert list(boundary_accuracy(model, unseen))[-1].split(" | ")[2] == "100.0"
    rows = [row.strip("| ").split(" | ") for row in list(compare_units(model, unseen))[1:]]
    errors = {unit: float(error) for unit, error, _ in rows}
    assert set(errors) == {*UNITS, "oracle"}
    assert 1.5 * errors["accent-group"] < min(errors["word"], errors["syllable"], errors["frame"])


@pytest.mark.parametrize("name", ["emit", "branch", "word.values", "frame.columns"])
def test_a_damaged_model_is_refused(model, name):
    part = model.to_part()
    for tensor in (part.tensors[name] + 1000, part.tensors[name][:-1]):
        with pytest.raises(VlbrError, match="damaged"):
            IntonationModel.from_part(Part(part.config, part.tensors | {name: tensor}))


def test_a_larger_error_scale_makes_more_groups_with_the_same_epsilon(monkeypatch):
    description, f0, _ = example(0)
    counts = []

    def read(run, speaker, splits, epsilon):
        found = Example.analyze(description, f0, epsilon)
        counts.append(len(found.groups))
        return [found]

    monkeypatch.setattr(intonation, "read_examples", read)
    options = (SimpleNamespace(parts={}), None, ["train"], 1e3, 2, 1, 3, 20)
    intonation.train_intonation(*options)
    intonation.train_intonation(*options, error_scale=1e5)
    assert counts[0] == len(description.phrases) < counts[1]
    with pytest.raises(VlbrError, match="error_scale"):
        intonation.train_intonation(*options, error_scale=0.0)


def test_the_coder_table_counts_the_accents_that_rate_control_sends(speech):
    codec = Codec.load("general-1")
    with pytest.raises(VlbrError, match="needs at least") as refusal:
        codec.analyze(speech, 16_000, max_bytes=8)
    leanest = codec.analyze(speech, 16_000, max_bytes=int(str(refusal.value).split()[-1]))
    rate = codec.coder.bits_by_layer(leanest)["pitch"] / leanest.seconds
    assert f"| accent groups, ε = 1 | {rate:.1f} |" in "".join(compare_coders(codec, [speech]))
