import math

import numpy as np
import pytest
import torch

from vlbr_torch.audio.convert import convert_blocks, to_mono_16k
from vlbr_torch.errors import VlbrError

RATES = [8000, 11025, 15999, 22050, 44100, 44101, 48000, 192000]


def tone(hertz, rate, seconds=0.25):
    time = torch.arange(round(rate * seconds), dtype=torch.float64) / rate
    return (0.5 * torch.sin(2 * math.pi * hertz * time)).float()


@pytest.mark.parametrize("rate", RATES)
def test_a_resampled_tone_is_the_same_tone(rate):
    result = to_mono_16k(tone(3000, rate, 1), rate)
    torch.testing.assert_close(result[200:-200], tone(3000, 16000, 1)[200:-200], atol=1e-3, rtol=0)


@pytest.mark.parametrize("rate", [22050, 44101, 48000])
def test_what_lies_above_8_khz_does_not_alias(rate):
    assert to_mono_16k(tone(9000, rate), rate)[200:-200].abs().max() < 1e-3


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("samples", [1, 79, 400])
def test_the_length_is_kept(rate, samples):
    assert len(to_mono_16k(torch.ones(samples), rate)) == math.ceil(samples * 16000 / rate)


@pytest.mark.parametrize("rate", RATES)
def test_blocks_give_what_the_whole_gives(rate):
    generator = torch.Generator().manual_seed(rate)
    audio = torch.randn(rate // 4, 2, generator=generator) @ torch.tensor([[0.2, 0.1], [0, 0.1]])
    cuts = torch.randint(len(audio), (30,), generator=generator).sort().values
    blocks = convert_blocks(audio.tensor_split(cuts), rate)
    torch.testing.assert_close(torch.cat(list(blocks)), to_mono_16k(audio, rate))


@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 1), (1, -1), (0, 1, -1, 1, 0, 0)])
def test_silent_and_inverted_channels_change_nothing(gains):
    mono = torch.cat([torch.zeros(700), tone(200, 16000)])
    channels = torch.tensor(gains)[:, None] * mono
    torch.testing.assert_close(to_mono_16k(channels, 16000), mono)
    torch.testing.assert_close(to_mono_16k(channels.T, 16000), mono)


def test_both_sides_of_a_call_are_kept():
    voice, silence = tone(200, 16000, 0.2), torch.zeros(3200)
    call = torch.stack([torch.cat([voice, silence]), torch.cat([silence, voice / 4])])
    torch.testing.assert_close(to_mono_16k(call, 16000), call.sum(0))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.double(),
        lambda x: x.half(),
        lambda x: x[None, None],
        lambda x: (x * 2**15).short(),
        lambda x: (x * 2**31).int().numpy(),
        lambda x: (x * 128 + 128).round().byte(),
        lambda x: (x * 2**15).numpy().astype(">i2"),
        lambda x: x.flip(0).numpy()[::-1],
        lambda x: x.repeat_interleave(3)[::3],
        lambda x: np.frombuffer(x.numpy().tobytes(), np.float32),
    ],
)
def test_every_form_of_samples_keeps_its_scale(form):
    audio = tone(200, 16000)
    torch.testing.assert_close(to_mono_16k(form(audio), 16000).float(), audio, atol=4e-3, rtol=0)


@pytest.mark.parametrize(
    ("waveform", "rate", "cause"),
    [
        (torch.zeros(0), 16000, "no samples"),
        (torch.tensor([0, math.nan]), 16000, "NaN"),
        (torch.tensor([0, 12000.0]), 16000, "32768"),
        (np.array([0, 12001]), 16000, "no known scale"),
        (np.array([0, 12032], np.int32), 16000, "16, 24 or 32-bit"),
        (np.zeros(9, complex), 16000, "real samples"),
        ("a.wav", 16000, "not str"),
        (torch.zeros(2, 4), 16000, "channels from time"),
        (torch.zeros(32, 16000), 16000, "list for a batch"),
        (torch.zeros(9), 16, "sample rate"),
        (torch.zeros(9), None, "sample rate"),
    ],
)
def test_what_could_be_misread_is_refused(waveform, rate, cause):
    with pytest.raises(VlbrError, match=cause):
        to_mono_16k(waveform, rate)


@pytest.mark.parametrize("rate", [8000, 44101])
def test_gradients_reach_the_input(rate):
    audio = tone(900, rate)[:24].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: to_mono_16k(x, rate), audio)


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_resampling_matches_torchaudio(rate):
    from torchaudio.functional import resample

    noise = torch.rand(3000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = resample(noise, rate, 16000, lowpass_filter_width=32, rolloff=0.97)
    torch.testing.assert_close(to_mono_16k(noise, rate), expected)


@pytest.mark.parametrize("rows", [2, 3, 8])
def test_a_batch_in_one_tensor_is_refused(speech, rows):
    batch = torch.stack([speech.roll(-7000 * row)[8000:48000] for row in range(rows)])
    batch[-1, 25000:] = 0
    with pytest.raises(VlbrError, match="pass a batch as a list"):
        to_mono_16k(batch, 16000)


@pytest.mark.parametrize("microphones", [2, 8])
def test_microphones_in_a_room_are_no_batch(speech, microphones):
    generator = np.random.default_rng(0)
    responses = generator.normal(0, 0.02, (microphones, 8000)) * np.exp(-np.arange(8000) / 1200)
    spectrum = np.fft.rfft(speech.numpy(), 2**17) * np.fft.rfft(responses, 2**17)
    channels = np.fft.irfft(spectrum)[:, :48000] + generator.normal(0, 0.003, (microphones, 48000))
    assert len(to_mono_16k(channels, 16000)) == 48000


def test_turns_on_a_noisy_line_are_no_batch(speech):
    call = 0.002 * torch.randn(2, 60000, generator=torch.Generator().manual_seed(0))
    call[0, :32000] += speech[:32000]
    call[1, 28000:] += speech[32000:64000]
    assert len(to_mono_16k(call, 16000)) == 60000
