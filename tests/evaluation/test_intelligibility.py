"""Word error, ESTOI and the rhyme test, against worked examples and their libraries."""

import math
import random
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pystoi import stoi

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics.distances import edit_distance
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number, rhyme_percent
from vlbr_torch.evaluation.metrics.whisper import load_whisper
from vlbr_torch.evaluation.metrics.words import compare_words, normalise


def test_spelling_and_punctuation_are_no_errors():
    assert normalise("MISTER BROWN WON'T PAY TWENTY ONE") == normalise("Mr. Brown will not pay 21.")
    assert normalise(" - ") == []


@pytest.mark.parametrize(
    ("said", "heard"),
    [
        ("ROOM ONE ONE EIGHT", "Room 1, 1, 8."),
        ("five five five oh one two three", "555-0123"),
        ("zero zero seven", "007"),
        ("nine zero zero two", "9. 0. 0. 2."),
        ("in nineteen eighty four", "In 1984."),
        ("two thousand men and one", "2,000 men and 1"),
        ("three point zero five", "3.05"),
        ("She left (for good, I think) today", "She left, for good, I think, today."),
        ("{breath} so ++NOISE++ we %hesitation went <unk> [laughter]", "So we went."),
        ("salt & pep\u00adper", "Salt and pepper"),
    ],
)
def test_what_is_said_alike_is_written_alike(said, heard):
    assert normalise(said) == normalise(heard) != []


def test_one_wrong_digit_is_one_error():
    assert compare_words(normalise("six two eight three"), normalise("6293")).percent == 25


def test_errors_are_the_edit_distance_up_to_the_length_and_no_word_is_lost():
    rng = random.Random(0)
    for _ in range(200):
        said, heard = (rng.choices("abc", k=rng.randint(least, 8)) for least in (1, 0))
        result = compare_words(said, heard)
        assert result.errors == min(len(said), edit_distance(said, heard))
        sides = zip(*result.alignment, strict=True)
        assert [" ".join(side).split() for side in sides] == [said, heard]


def test_neighbouring_errors_are_one_run():
    result = compare_words(["i", "scream", "now"], ["i", "ice", "cream", "now"])
    assert result == (3, 2, [["i", "i"], ["scream", "ice cream"], ["now", "now"]])


def test_whisper_decodes_greedily_and_stops_a_runaway(monkeypatch):
    calls = []

    def transcribe(samples, **options):
        calls.append(options)
        return iter([SimpleNamespace(text="one"), SimpleNamespace(text="two")]), None

    library = SimpleNamespace(WhisperModel=lambda *_, **__: SimpleNamespace(transcribe=transcribe))
    monkeypatch.setitem(sys.modules, "faster_whisper", library)
    recogniser = load_whisper("tiny.en")
    assert [recogniser(torch.zeros(9), words) for words in (10, 999)] == ["one two"] * 2
    settings = [(c["beam_size"], c["temperature"], c["max_new_tokens"]) for c in calls]
    assert settings == [(1, 0, 100), (1, 0, 440)]  # of which CTranslate2 allows half


def test_a_model_that_does_not_load_gets_one_line(tmp_path):
    with pytest.raises(VlbrError, match=r"not a folder with a faster-whisper model\.bin"):
        load_whisper(str(tmp_path / "absent"))
    (tmp_path / "model.bin").touch()
    for name in (str(tmp_path), "enormous.en"):  # neither of which is looked for on the network
        with pytest.raises(VlbrError, match=r"cannot load this recogniser: .+\Z"):
            load_whisper(name)


@pytest.mark.parametrize("delay", [0, 700, -1200])
def test_estoi_is_pystois_whatever_the_delay(speech, delay):
    noisy = speech + 0.02 * torch.randn(len(speech), generator=torch.Generator().manual_seed(0))
    expected = stoi(speech.numpy(), noisy.numpy(), 16000, extended=True)
    assert 0.3 < expected < 0.9
    shifted = torch.nn.functional.pad(noisy, (delay, 0))
    assert estoi(speech, shifted) == pytest.approx(expected, abs=0.02)


def test_estoi_needs_sound_and_leaves_chance_out(speech):
    click = torch.nn.functional.pad(speech[20000:21000], (8000, 8000))
    assert all(math.isnan(estoi(x, x)) for x in (speech[:1], torch.zeros(16000), click))
    np.random.seed(1)
    assert estoi(speech, torch.zeros(5)) == estoi(speech, torch.zeros(5)) < 0.05
    assert np.random.random() == np.random.RandomState(1).random()


def test_the_rhyme_test_knows_its_files_and_hears_48_khz(monkeypatch):
    library = pytest.importorskip("abcmrt")
    assert rhyme_number(Path("M3_b24_w2_orig.flac")) == 740  # the library's own example
    for name in ("speech.wav", "F1_b51_w1.wav", "F1_b1_w7.wav", "M4_b99_w1.wav", "F2_b1_w1.wav"):
        with pytest.raises(VlbrError, match="not named as a recording of the rhyme test"):
            rhyme_number(Path(name))
    # Its templates take long to load.
    monkeypatch.setattr(library, "process", lambda speech, _: (len(speech[0]) / 96000, None))
    assert rhyme_percent(740, torch.zeros(16000)) == 50
