"""Edits of a message, measured in what it decodes to."""

from dataclasses import replace

import numpy as np
import parselmouth
import pytest
import torch

from vlbr_torch import Codec, VlbrError, shift_pitch, take_voice
from vlbr_torch.coding import receiver


@pytest.fixture(scope="module")
def codec():
    return Codec.load("general-2")


@pytest.fixture(scope="module")
def message(codec, speech):
    return codec.analyze(speech, 16000, bitrate=1000)


def cents_from(waveform, f0):
    """By Praat, in the frames that it finds voiced."""
    pitch = parselmouth.Sound(waveform.double().numpy(), 16000).to_pitch(0.01)
    measured = pitch.selected_array["frequency"]
    wanted = np.interp(pitch.xs(), np.arange(len(f0)) / 100, f0)
    return 1200 * np.log2(measured / wanted, where=measured > 0, out=measured * 0)[measured > 0]


@pytest.mark.parametrize("ends", [(140, 140), (200, 90)], ids=["flat", "falling"])
def test_the_pitch_that_is_set_comes_out_of_the_stream(codec, message, ends):
    f0 = np.geomspace(*ends, 400)
    edited = codec.set_pitch(message, f0)
    stream = codec.pack(edited)
    assert codec.unpack(stream) == edited and edited.phones == message.phones
    errors = np.abs(cents_from(codec.decode(stream), f0))
    assert len(errors) > 120 and np.median(errors) < 20 and np.percentile(errors, 90) < 50


def test_the_pitch_that_is_read_is_that_of_the_speech(codec, message):
    f0 = codec.pitch(message)
    assert f0.shape == (400,) and 100 < (f0 > 0).sum() < 300
    errors = cents_from(codec.synthesize(message), f0.where(f0 > 0, torch.nan).numpy())
    assert np.nanmedian(np.abs(errors)) < 15


@pytest.mark.parametrize(
    ("model", "synthesizer"), [("general-2", None), ("general-1", None), ("general-2", "hsmm")]
)
def test_a_track_with_gaps_is_read_changed_and_set(speech, model, synthesizer):
    codec = Codec.load(model, synthesizer=synthesizer)
    message = codec.analyze(speech[:40_001], 16000)
    before = codec.pitch(message)
    after = codec.pitch(codec.set_pitch(message, 1.5 * before))
    ratios = (after / before)[(after > 0) & (before > 0)]
    assert len(ratios) > 0.8 * (before > 0).sum()
    assert 1200 * (ratios / 1.5).log2().abs().median() < 75 / 2  # half a step of the knots


def test_the_pitch_of_a_long_message_is_read_in_blocks(codec, message, monkeypatch):
    whole = codec.pitch(message)
    monkeypatch.setattr(receiver, "BLOCK", 25_600)
    assert (codec.pitch(message) - whole).abs().median() < 0.1


@pytest.mark.parametrize("f0", [0, -100, 20, 1000, float("nan"), float("inf"), [100] * 7, "high"])
def test_a_pitch_that_cannot_be_sent_is_refused(codec, message, f0):
    with pytest.raises(VlbrError, match="the pitch must be"):
        codec.set_pitch(message, f0)


def test_a_few_frames_beyond_the_range_are_limited_with_a_warning(codec, message, caplog):
    codec.set_pitch(message, [900] * 3 + [200] * 397)
    assert "3 frames is limited" in caplog.text


def test_a_taken_voice_moves_the_spectrum_and_the_pitch_to_the_other_speaker(
    codec, message, speech
):
    other = codec.analyze(speech, 20_000)  # a smaller, higher speaker
    edited = take_voice(message, other)
    assert codec.unpack(codec.pack(edited)) == edited and edited.durations == message.durations

    def summary(message):
        features = codec.synthesizer.generate([message])[0]
        voiced = features.f0 > 0
        return features.mcep[voiced, 1:].mean(0), features.f0[voiced].median().log2()

    (own, _), (taken, taken_pitch), (goal, goal_pitch) = map(summary, (message, edited, other))
    assert (taken - goal).norm() < 0.7 * (own - goal).norm()
    assert abs(taken_pitch - goal_pitch) < 1 / 12


def test_a_voice_needs_a_vector_of_the_same_model(message, speech):
    with pytest.raises(VlbrError, match="different models"):
        take_voice(message, Codec.load("general-1").analyze(speech[:16000], 16000))
    with pytest.raises(VlbrError, match="no voice vector"):
        take_voice(message, replace(message, voices=()))
    assert take_voice(message, shift_pitch(message, 3)) == shift_pitch(message, 3)
