"""Beeps and bursts of noise, which must not come out as speech or louder than they went in."""

import pytest
import torch
from torch.nn import functional

from vlbr_torch import Codec
from vlbr_torch.audio.tones import remove_tones

TIME = torch.arange(16000.0) / 16000
NOISE = torch.randn(16000, generator=torch.Generator().manual_seed(0))


def sine(hertz):
    return (2 * torch.pi * hertz * TIME).sin()


TONES = {
    "beep": sine(1000),
    "low beep": sine(200),
    "short beep": sine(1500) * (TIME < 0.15),
    "beep in noise": sine(2200) + 0.07 * NOISE,
    "key of a telephone": sine(770) + sine(1336),
    "ringing": sine(440) + sine(480),
    "buzzer": (8 * sine(613)).tanh(),
    "sweep": sine(400 + 1000 * TIME),
    "chime": sine(880) * (-6 * TIME).exp(),
}


def without_tones(batch):
    return remove_tones(batch, torch.tensor([batch.shape[1]]))


@pytest.fixture(scope="module", params=["general-1", "general-2", "general-3"])
def codec(request):
    return Codec.load(request.param)


@pytest.mark.parametrize("name", TONES)
def test_a_tone_is_muted_and_the_speech_around_it_is_untouched(name, speech):
    gap = torch.zeros(2000)
    mixed = torch.cat([speech, gap, 0.1 * TONES[name], gap, speech])
    kept = without_tones(mixed[None])[0]
    assert kept.equal(torch.cat([speech, torch.zeros(20000), speech]))


@pytest.mark.parametrize("samples", [1, 319, 320, 321, 1000])
def test_audio_of_any_length_is_kept(samples):
    assert without_tones(NOISE[None, :samples]).equal(NOISE[None, :samples])


@pytest.mark.parametrize("sound", [TONES["beep"], NOISE, NOISE * (TIME < 0.2)])
def test_what_is_not_speech_is_a_pause_no_louder_than_the_quiet_around_it(sound, codec):
    padded = functional.pad(0.05 * sound, (8000, 8000)) + 1e-4 * NOISE.repeat(2)
    message = codec.analyze(padded, 16000)
    assert message.phone_names == ("pau",)
    assert codec.synthesize(message).square().mean().sqrt() < 1e-4
