"""Shards, the corpus, and the sampler that draws from them."""

import pickle
import shutil

import pytest
import soundfile
import torch

from vlbr_torch import VlbrError
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data import shards
from vlbr_torch.training.data.corpus import Corpus, DataSettings
from vlbr_torch.training.data.lazy import Spool
from vlbr_torch.training.data.module import loader_workers
from vlbr_torch.training.data.sampler import UNKNOWN, Sampler

ANALYZER = Analyzer(160, 39, "adaptive", 21)


@pytest.fixture
def root(tmp_path, speech):
    for name, count in (("read", 4), ("calls", 2)):
        (tmp_path / "data" / name).mkdir(parents=True)
        for index in range(count):
            start = 8000 + 4000 * index + 100 * count
            path = tmp_path / "data" / name / f"{index}.wav"
            soundfile.write(path, speech[start : start + 3100].numpy(), 16000)
            if name == "read":
                path.with_suffix(".txt").write_text("Yes.")
    return tmp_path / "data"


def corpus_of(root, corpora=("read",), **settings):
    return Corpus(DataSettings(str(root), corpora, **settings), root.parent / "cache", ANALYZER, "")


def test_workers_store_what_the_analysis_gives(root, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_BYTES", 10_000)
    corpus = corpus_of(root, workers=2)
    for each in corpus.utterances("train"):
        torch.testing.assert_close(vars(corpus.features(each)), vars(ANALYZER(each.read())))
        assert corpus.waveform(each).equal(each.read())
    assert len(list(root.parent.glob("cache/features-*/*"))) == 2


def test_only_a_changed_recording_or_a_damaged_shard_is_analysed_again(root, monkeypatch):
    first, analysed, analyse = corpus_of(root), [], shards._Writer._analyse
    first.utterances("train")
    monkeypatch.setattr(shards._Writer, "_analyse", lambda *a: analysed.append(1) or analyse(*a))
    moved = shutil.copytree(root, root.parent / "moved")
    assert len(corpus_of(moved).utterances("train")) == 4 and not analysed
    assert corpus_of(moved).fingerprint() == first.fingerprint()

    samples, _ = soundfile.read(moved / "read/0.wav")
    soundfile.write(moved / "read/0.wav", samples[::-1], 16000)
    assert len(corpus_of(moved).utterances("train")) == 4 and len(analysed) == 1
    (root / "read/1.txt").write_text("No.")
    assert len({each.fingerprint() for each in (first, corpus_of(moved), corpus_of(root))}) == 3

    for shard in root.parent.glob("cache/features-*/*"):
        shard.write_bytes(shard.read_bytes()[:-9])
    assert len(corpus_of(root).utterances("train")) == 4 and len(analysed) == 5


def test_an_untranscribed_corpus_can_be_a_table_or_one_recording(root):
    (root / "list.tsv").write_text("calls/0.wav\tYes.\nread/1.wav\tNo.\n")
    corpus = corpus_of(root, ["list.tsv", "read/3.wav"], transcribed=False)
    assert [(each.id, each.text) for each in corpus.utterances("train")] == [(n, "") for n in "013"]


def test_a_share_is_held_out_unless_patterns_name_some(root):
    for settings, held in (({}, 0), ({"validation_share": 0.3}, 2), ({"validation_share": 0.9}, 3)):
        corpus = corpus_of(root, **settings)
        assert [len(corpus.utterances(split)) for split in ("valid", "train")] == [held, 4 - held]
    named = corpus_of(root, validation=["2"], validation_share=0.9)
    assert [each.id for each in named.utterances("valid")] == ["2"]


def test_corpora_are_drawn_by_their_length_and_weight(root):
    corpus = corpus_of(root, ["read", {"path": "calls", "transcribed": False, "weight": 6}])
    said = Alignment(160, (5,), (20,))
    sampler = Sampler(corpus, corpus.utterances("train"), lambda each: each.text and said)
    torch.manual_seed(0)
    untranscribed = [bool(sampler.draw(1).states == UNKNOWN) for _ in range(400)]
    assert sum(untranscribed) / 400 == pytest.approx(2 * 6 / (2 * 6 + 4), abs=0.06)


@pytest.mark.parametrize(
    "corpora",
    [[], ["a", "a/"], [{"weight": 2}], [{"path": "a", "wieght": 2}], [{"path": "a", "weight": 0}]],
)
def test_a_bad_list_of_corpora_is_refused(corpora):
    with pytest.raises(VlbrError, match=r"data\.corpora"):
        DataSettings(".", corpora)


def test_a_stretch_is_a_run_of_one_recording_read_from_disk_and_starts_again_at_its_end(root):
    corpus = corpus_of(root)
    utterances = corpus.utterances("train")
    sampler = Sampler(corpus, utterances)
    assert len(pickle.dumps(sampler)) < 800 * len(utterances)
    torch.manual_seed(0)
    for frames, spare in ((1, 0), (12, 0), (12, 30), (130, 4)):
        stretch = sampler.draw(frames, spare)
        assert stretch.waveform.shape == (frames + spare, 160)
        assert any(
            corpus.features(utterance)
            .mcep[(first + torch.arange(frames + spare)) % 20]
            .equal(stretch.mcep)
            for utterance in utterances
            for first in range(max(0, 20 - frames) + 1)
        )


def test_each_slurm_task_gets_workers_for_its_own_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert [loader_workers(torch.device("cuda"), ranks) for ranks in (1, 2, 4, 8)] == [3, 1, 0, 0]
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert [loader_workers(torch.device("cuda"), ranks) for ranks in (1, 2, 4, 8)] == [3] * 4


def test_a_spool_gives_back_its_rows(tmp_path):
    spool, rows = Spool(tmp_path), torch.randn(7, 3, 2)
    for piece in rows.split([2, 0, 5]):
        spool.append(piece)
    assert spool.close().equal(rows) and not list(tmp_path.iterdir())
