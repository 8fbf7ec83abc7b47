import lzma
import math
import random
from pathlib import Path

import pytest
import soundfile
import torch

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.hsmm.emphasis import HierarchicalModel
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.full_context import full_context_labels
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import Word, words
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.prosody.emphasis.table import Category, categorize
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.main import open_run
from vlbr_torch.training.prosody.emphasis import emphasis_corpus, fit_hierarchical
from vlbr_torch.training.prosody.emphasis_corpus import Observations, Recording, mark_prominent
from vlbr_torch.training.prosody.emphasis_rivals import fit_adapted, fit_two_pass


@pytest.fixture(scope="module")
def voice():
    """Pitch and duration trees that tell nasals from the other phones."""
    contexts = ContextSet.from_factors("toy", ["phone"])
    nasal = [question.name for question in contexts.questions].index("phone-Nasal")
    tree = Forest(torch.tensor([[nasal, ~0, ~1]]), torch.tensor([0]))

    def stream(trees, mean):
        means = torch.tensor(mean).expand(2 * trees, -1)
        leaves = Gaussians(means, torch.ones_like(means), torch.ones(2 * trees))
        return Stream(Forest.join([tree] * trees), leaves)

    streams = {"log_f0": stream(5, [5.2, 0.0, 0.0]), "duration": stream(1, [4.0] * 5)}
    return HsmmVoice(contexts, streams, 80, torch.ones(2, 3))


def corpus(voice, marked):
    """Two speakers an octave apart, whose stressed syllable is 1.2 times as high and 1.5 as long.

    No emphasised word has a nasal.
    """
    rng, recordings = random.Random(0), []
    for index in range(150):
        said = [Word(rng.choice(["man", "tomato", "seven"])) for _ in range(5)]
        said[rng.randrange(5)] = Word(rng.choice(["cat", "potato"]), marked)
        script = Script.from_words(said)
        stressed = categorize(script) == Category.IN_PRIMARY
        durations = 20 + 10 * stressed
        f0 = (100 * (1 + index % 2) * (1 + 0.2 * stressed)).repeat_interleave(durations)
        recordings.append(Recording(str(index % 2), script, durations.tolist(), f0))
    return Observations.of(recordings, voice)


def effect(model, text):
    """The factors on duration and on F0 of each phone."""
    script = Script.from_words(words(text))
    emphasis = model.emphasis(script, full_context_labels(script))
    return emphasis.log_duration.exp().tolist(), emphasis.log_f0.mean(1).exp().tolist()


@pytest.fixture(scope="module")
def models(voice):
    neutral, emphatic = corpus(voice, False), corpus(voice, True)
    questions = voice.contexts.questions
    stored = fit_hierarchical(voice, emphatic).to_part()
    return {
        "hierarchical": HierarchicalModel.from_part(stored, voice),
        "adapt": fit_adapted(questions, neutral, emphatic),
        "two-pass": fit_two_pass(questions, neutral, emphatic),
    }


@pytest.mark.parametrize("name", ["hierarchical", "adapt", "two-pass"])
def test_each_system_learns_what_emphasis_does(models, name):
    stretch, lift = effect(models[name], "the *cat* sat")
    assert stretch[1:-1] == pytest.approx([1, 1, 1.5, 1.5, 1.5, 1, 1, 1], abs=0.03)
    assert lift[1:-1] == pytest.approx([1, 1, 1.2, 1.2, 1.2, 1, 1, 1], abs=0.02)


def test_an_empty_sub_node_is_compensated_from_the_table(models):
    model = models["hierarchical"]
    nodes = model.streams["duration"]
    assert nodes.typical[1, Category.IN_PRIMARY] == 0
    expected = float(nodes.table[3, Category.IN_PRIMARY] / nodes.table[3, Category.ELSEWHERE])
    assert expected > 1.03
    assert effect(model, "*man*")[0][1] == pytest.approx(expected, abs=0.01)


def test_the_two_pass_tree_asks_about_emphasis_first_and_only_then(models):
    stream = models["two-pass"].streams["duration"]
    assert stream.first.nodes[:, 0].tolist() == [Category.IN_PRIMARY]
    assert (stream.second.nodes[:, 0] > len(Category)).all()


def test_a_damaged_model_is_refused(models, voice):
    part = models["hierarchical"].to_part()
    for name, tensor in part.tensors.items():
        for damaged in (tensor * math.nan, tensor[1:]):
            with pytest.raises(VlbrError, match="damaged"):
                HierarchicalModel.from_part(
                    Part(part.config, part.tensors | {name: damaged}), voice
                )


def test_labelled_words_are_marked_and_partly_labelled_utterances_left_out(tmp_path):
    table = tmp_path / "labels.tsv.xz"
    table.write_bytes(lzma.compress(b"utt\tprominence\na\t1\na\t2\nb\t2\nb\tNA\n"))
    utterances = [(Utterance(name, "x", Path(), "OH NO"), None) for name in "abc"]
    assert [each.text for each, _ in mark_prominent(utterances, [table])] == ["OH *NO*"]
    table.write_text("not compressed")
    with pytest.raises(VlbrError, match=r"labels\.tsv\.xz"):
        list(mark_prominent(utterances, [table]))


def test_a_runs_recordings_are_marked_from_a_table(voice, speech, tmp_path):
    (tmp_path / "speech").mkdir()
    soundfile.write(tmp_path / "speech/a.wav", speech[3200:21600].numpy(), 16000)
    (tmp_path / "speech/a.txt").write_text("And you always")
    (tmp_path / "labels.xz").write_bytes(lzma.compress(b"utt\tprominence\na\t0\na\t0\na\t2\n"))
    paths = f"data.root={tmp_path}", f"cache={tmp_path}/cache", f"output={tmp_path}/run"
    data = "data.corpora=[speech]", "data.validation=[]", "data.validation_share=0"
    align = "stages=[align]", "align.flat_start=1", "align.mixtures=[1]", "data.workers=0"
    run = open_run(["experiment=speak", *paths, *data, *align])
    run.execute()
    found = emphasis_corpus(run, voice, ["labels.xz"], None)
    wanted = categorize(Script.from_words(words("And you *always*")))
    assert found.categories.tolist() == wanted[1:-1].tolist()  # without the pauses at the ends
