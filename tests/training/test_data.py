"""Shards, the corpus, the dataset that draws from them, and augmentation."""

import pickle
import shutil

import pytest
import soundfile
import torch

from vlbr_torch import VlbrError
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data import augment, distortion, shards
from vlbr_torch.training.data.corpus import Corpus, DataSettings
from vlbr_torch.training.data.dataset import UNKNOWN, SpeechDataset, at_speed, frames_at_speed
from vlbr_torch.training.data.lazy import Spool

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
    dataset = SpeechDataset(corpus, corpus.utterances("train"), lambda each: each.text and said)
    torch.manual_seed(0)
    untranscribed = [bool(dataset.draw(1).states == UNKNOWN) for _ in range(400)]
    assert sum(untranscribed) / 400 == pytest.approx(2 * 6 / (2 * 6 + 4), abs=0.06)


@pytest.mark.parametrize(
    "corpora",
    [[], ["a", "a/"], [{"weight": 2}], [{"path": "a", "wieght": 2}], [{"path": "a", "weight": 0}]],
)
def test_a_bad_list_of_corpora_is_refused(corpora):
    with pytest.raises(VlbrError, match=r"data\.corpora"):
        DataSettings(".", corpora)


def test_a_stretch_is_a_run_of_the_recordings_end_to_end_read_from_disk(root):
    corpus = corpus_of(root)
    utterances = corpus.utterances("train")
    whole = torch.cat([corpus.features(each).mcep for each in utterances] * 3)
    dataset = SpeechDataset(corpus, utterances)
    assert len(pickle.dumps(dataset)) < 500 * len(utterances)
    torch.manual_seed(0)
    for frames in (1, 20, 33, 130):
        stretch = dataset.draw(frames)
        assert any(whole[start : start + frames].equal(stretch.mcep) for start in range(80))
        assert stretch.waveform.shape == (frames, 160)


@pytest.mark.parametrize("speed", [0.85, 1.0, 1.15])
def test_a_change_of_speed_keeps_spectra_and_states_together(speed):
    states = torch.arange(frames_at_speed(50, speed))
    mcep, states = at_speed(states[:, None].float(), states, 50, speed)
    torch.testing.assert_close(mcep[:, 0], torch.arange(50) * speed)
    assert states.equal(mcep[:, 0].long())


def test_a_spool_gives_back_its_rows(tmp_path):
    spool, rows = Spool(tmp_path), torch.randn(7, 3, 2)
    for piece in rows.split([2, 0, 5]):
        spool.append(piece)
    assert spool.close().equal(rows) and not list(tmp_path.iterdir())


def test_distortions_do_what_they_say(speech):
    def decibels(x, low=0, high=8000):
        return 10 * torch.fft.rfft(x)[4 * low : 4 * high].abs().square().sum().log10()

    torch.manual_seed(0)
    for _ in range(5):
        assert 4.9 < decibels(speech) - decibels(distortion.noise(speech) - speech) < 35.1
        hum = distortion.hum(speech) - speech
        assert decibels(hum, 45, 490) > decibels(hum) - 0.1
        assert decibels(distortion.band_limit(speech), 7700) < decibels(speech, 7700) - 19
        assert distortion.clip(speech).abs().max() < 0.71 * speech.abs().max()
        echo = distortion.room(torch.eye(1, 16000)[0])
        assert echo.argmax() == 0 and echo.norm() == pytest.approx(1, abs=1e-3) and echo[0] < 0.99


def test_augmentation_is_finite_even_on_digital_silence():
    torch.manual_seed(0)
    mcep = torch.zeros(32, 50, 40).index_fill(2, torch.tensor(0), -13.8)
    bands, f0 = augment.new_voice(mcep, torch.zeros(32, 50), 1.0)
    assert augment.mask(augment.degrade(bands)).isfinite().all() and not f0.any()
    assert not any(distortion.distort(torch.zeros(800)).any() for _ in range(30))
