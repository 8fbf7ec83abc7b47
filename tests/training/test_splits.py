"""Test, adaptation and validation splits of corpora that come with none."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.recordings import find_recordings
from vlbr_torch.training import adaptation
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.corpus import Corpus, DataSettings
from vlbr_torch.training.data.manifest import TEST_MANIFEST, read_manifest
from vlbr_torch.training.data.splits import HeldOut, Selection, assign_splits

SPLITS = ("train", "adapt", "valid", "test")


def record(root, names):
    for number, name in enumerate(names):
        path = root / f"{name}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.zeros(800 + number), 16000)
        path.with_suffix(".txt").write_text(f"Sentence {path.stem}")
    return root


def corpus_of(root, **settings):
    settings = DataSettings(str(root), [""], **{"test_share": 0.1} | settings)
    return Corpus(settings, root / ".cache", Analyzer(160, 24, "mcep"), "")


def names(corpus, split):
    return [f"{utterance.speaker}/{utterance.id}" for utterance in corpus.listed(split)]


@pytest.fixture
def root(tmp_path):
    recordings = [f"{speaker}/{number}" for speaker in ("ann", "bob") for number in range(10, 30)]
    return record(tmp_path / "speech", recordings)


def test_speakers_of_the_same_sentences_give_up_the_same_ones(root):
    corpus = corpus_of(root, adapt_share=0.22, validation_share=0.05)
    assert [len(corpus.listed(split)) for split in SPLITS] == [27, 7, 2, 4]
    tests = corpus.listed("test")
    texts = {utterance.text for utterance in tests}
    assert len(texts) == 2 and not texts & {one.text for one in corpus.listed(*SPLITS[:3])}
    assert set(names(corpus_of(root, held_out_limit=2), "test")) < set(names(corpus, "test"))


def test_missing_corpora_are_all_named_before_any_is_read(root):
    (root / "empty").mkdir()  # which would be refused for that
    settings = DataSettings(str(root), ["empty", "cat", "ann", "dan"])
    with pytest.raises(VlbrError, match=r"cat, .*dan: no such folder"):
        Corpus(settings, root / ".cache", Analyzer(160, 24, "mcep"), "").listed("train")


def test_a_copy_of_a_test_recording_is_not_trained_on(root):
    (first, *_) = corpus_of(root).listed("test")
    for suffix in (".wav", ".txt"):
        shutil.copyfile(first.path.with_suffix(suffix), first.path.with_name(f"copy{suffix}"))
    tests = names(corpus_of(root), "test")
    assert {f"{first.speaker}/copy", f"{first.speaker}/{first.id}"} <= set(tests)


@pytest.mark.parametrize("seed", range(20))
def test_any_corpus_keeps_something_to_train_on_whatever_its_order(seed):
    draw = random.Random(seed)
    keys = {
        Utterance(str(number), draw.choice("abc"), Path(), draw.choice(["", "a", "b"])): str(number)
        for number in range(draw.randint(1, 30))
    }
    shares = [HeldOut(Selection("", (), "."), draw.random()) for _ in range(3)]
    splits = assign_splits(keys, *shares, 200)
    assert "train" in splits.values()
    assert assign_splits(dict(reversed(keys.items())), *shares, 200) == splits


def test_a_handful_of_recordings_all_train(tmp_path):
    assert len(corpus_of(record(tmp_path, "abcde")).listed("train")) == 5


def test_a_personal_model_learns_from_every_recording(root, tmp_path, second_model, monkeypatch):
    def count(run):
        raise VlbrError(f"trains on {len(run.utterances('train'))}")

    monkeypatch.setattr(adaptation, "SHORTEST", 0)
    monkeypatch.setattr(adaptation.Run, "execute", count)
    with pytest.raises(VlbrError, match="trains on 20"):
        adaptation.adapt(root / "ann", tmp_path / "personal", str(second_model))


def test_arctic_keeps_its_split_and_its_test_sentences_never_train(tmp_path):
    record(tmp_path / "bdl", [f"arctic_a{number:04}" for number in (*range(1, 21), 451, 501)])
    corpus = corpus_of(tmp_path, adapt_share=0.5)
    assert names(corpus, "test") + names(corpus, "adapt") == [
        "bdl/arctic_a0451",
        "bdl/arctic_a0501",
    ]
    corpus = corpus_of(tmp_path, test="*0001")
    assert names(corpus, "test") == ["bdl/arctic_a0001"] and len(corpus.listed(*SPLITS)) == 21


@pytest.mark.parametrize(
    ("entry", "listed", "expected"),
    [
        (["1[01]"], "", ["ann/10", "ann/11", "bob/10", "bob/11"]),
        ("bob/1[01].wav", "", ["bob/10", "bob/11"]),
        ("mine.txt", "12\r\nbob/13\r\n", ["ann/12", "bob/12", "bob/13"]),
        (["mine.txt", "ann/29"], "ann\\12.wav\n", ["ann/12", "ann/29"]),
        ("mine.txt", "file,text\nbob/12.wav,Sentence 12\n", ["bob/12"]),
    ],
)
def test_the_user_names_a_split_by_pattern_or_by_list(root, entry, listed, expected):
    (root / "mine.txt").write_text(listed)
    for key, split in ("test", "test"), ("adapt", "adapt"), ("validation", "valid"):
        assert names(corpus_of(root, **{key: entry}), split) == expected
    assert len(corpus_of(root, exclude=entry).listed(*SPLITS)) == 40 - len(expected)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"test": ["1*", "eve/*"]}, r"data.test: eve/\* matches no recording.*ann/10"),
        ({"adapt": "gone.txt"}, "data.adapt: gone.txt: no such list"),
        ({"test": "ann/10.txt"}, "data.test: the corpus has none of Sentence"),
        ({"test": "*"}, "nothing to train on"),
    ],
)
def test_a_split_that_cannot_be_meant_is_refused(root, settings, cause):
    with pytest.raises(VlbrError, match=cause):
        corpus_of(root, **settings).listed("train")


def test_a_corpus_s_own_test_part_can_be_the_test_split(tmp_path):
    record(tmp_path, ["train/a", "test/b", "test/c"])
    assert names(corpus_of(tmp_path), "test") == []
    assert names(corpus_of(tmp_path, test="test/*"), "test") == ["test/b", "test/c"]


def test_an_edited_list_changes_what_the_stages_depend_on(root):
    fingerprints = set()
    for name in ("10", "11"):
        (root / "mine.txt").write_text(name)
        fingerprints.add(corpus_of(root, test="mine.txt").fingerprint())
    assert len(fingerprints) == 2


def test_the_manifest_gives_back_the_test_split_through_a_link(tmp_path):
    root = record(tmp_path / "speech", ["talk"])
    soundfile.write(root / "talk.wav", np.zeros(16000), 16000)
    (root / "a.csv").write_text("file,start,end,text\ntalk,0,0.02,go\ntalk,0.02,0.04,stop")
    (tmp_path / "disk/runs/a").mkdir(parents=True)
    (tmp_path / "runs").symlink_to("disk/runs")
    corpus, run = corpus_of(root, test="*20"), tmp_path / "runs/a"
    (test,) = corpus.listed("test")
    (run / TEST_MANIFEST).write_bytes(corpus.test_manifest(run))
    assert read_manifest(run) == [(test, corpus.key(test))]
    (recording,) = find_recordings(run / TEST_MANIFEST)
    assert (recording.text, len(next(recording.blocks()))) == ("stop", 320)
