"""Poor recordings made from ``(N,)`` waveforms, so that the analysis suffers as it does in use.

Every function draws from torch's global generator.
"""

import io
from collections.abc import Callable, Mapping
from itertools import compress

import soundfile
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn import functional

from vlbr_torch.audio.framing import SAMPLE_RATE


def some_of(waveform: Tensor, changes: Mapping[Callable[[Tensor], Tensor], float]) -> Tensor:
    """Apply each change, in order, with its chance. At least one is applied."""
    chances = torch.tensor(list(changes.values()))
    chosen = torch.rand(len(changes)) < chances
    chosen[torch.multinomial(chances, 1)] |= not chosen.any()
    for change in compress(changes, chosen):
        waveform = change(waveform)
    return waveform


def room(waveform: Tensor, measured: Tensor | None = None) -> Tensor:
    """Add the tail of a ``measured`` response, or one that decays by 60 dB in 0.2 to 0.9 s.

    The level stays the same.
    """
    seconds = torch.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    if measured is None:
        response = torch.randn(len(seconds)) * 10 ** (-3 * seconds / uniform(0.2, 0.9))
    else:
        response = functional.pad(measured[measured.abs().argmax() :], (0, len(seconds)))
        response = response[: len(seconds)]
    response *= seconds > uniform(0.003, 0.03)
    response *= _decibels(-14, 2) / vector_norm(response).clamp_min(1e-9)
    response[0] = 1
    return _convolve(waveform, response / vector_norm(response))


def coloured_noise(like: Tensor) -> Tensor:
    """Noise from white to brown."""
    gains = (1 + _hertz(like) / uniform(50, 500)) ** uniform(-1, 0)
    return _filter(torch.randn_like(like), gains)


def buzzer(like: Tensor) -> Tensor:
    """A tone with some harmonics and a little jitter, switched on and off."""
    jitter = functional.interpolate(torch.randn(1, 1, 2 + len(like) // 160), len(like))[0, 0]
    hertz = 110 * 2 ** uniform(0, 4.5) * (1 + uniform(0, 0.01) * jitter)
    cycles = (hertz.double().cumsum(0) / SAMPLE_RATE).frac().float()
    count = min(int(20 ** uniform(0, 1)), int(7500 / hertz.max()))
    harmonics = torch.arange(1.0, 1 + count)[:, None]
    tone = (harmonics ** uniform(-2, 0) * (2 * torch.pi * harmonics * cycles).sin()).sum(0)
    beats = torch.arange(len(like)) / SAMPLE_RATE / uniform(0.2, 2) + uniform(0, 1)
    return tone * (beats.frac() < uniform(0.2, 0.8))


def hum(waveform: Tensor) -> Tensor:
    """Add mains hum and its harmonics, 10 to 35 dB below the speech."""
    harmonics = torch.arange(1.0, 9.0)[:, None]
    mains = 50 if uniform(0, 1) < 0.5 else 60
    cycles = harmonics * mains * torch.arange(len(waveform)) / SAMPLE_RATE + torch.rand(8, 1)
    tones = torch.rand(8, 1) / harmonics * (2 * torch.pi * cycles).sin()
    return mix(waveform, tones.sum(0), -35, -10)


def band_limit(waveform: Tensor, top: float, slope: float = 24) -> Tensor:
    """Cut below 50 to 400 Hz, and above ``top`` Hz.

    ``(..., N)`` are all filtered alike. The lower edge falls by ``slope`` dB an octave.
    """
    hertz = _hertz(waveform)
    low = (uniform(50, 400) / hertz.clamp_min(1)) ** (slope / 3)
    return _filter(waveform, ((1 + low) * (1 + (hertz / top) ** 48)).rsqrt())


def telephone_codec(waveform: Tensor) -> Tensor:
    """An even number of samples through GSM, µ-law or G.721, at 8 kHz."""
    subtype, file = ("GSM610", "ULAW", "G721_32")[int(torch.randint(3, ()))], io.BytesIO()
    narrow = stretched(waveform, len(waveform) // 2)
    scale = uniform(0.1, 0.7) / (narrow.abs().max() + 1e-9)
    soundfile.write(file, (narrow * scale).numpy(), SAMPLE_RATE // 2, subtype, format="WAV")
    file.seek(0)
    coded = torch.from_numpy(soundfile.read(file, dtype="float32")[0])
    return stretched(coded[: len(narrow)], len(waveform)) / scale


def gain_control(waveform: Tensor) -> Tensor:
    """Raise the quiet stretches, as a cheap compressor does."""
    delay = torch.arange(SAMPLE_RATE) / SAMPLE_RATE
    memory = (-delay / uniform(0.05, 0.3)).softmax(0)
    power = _convolve(waveform.square(), memory).clamp_min(0) / (waveform.square().mean() + 1e-12)
    return waveform * (power + 0.02) ** -uniform(0.1, 0.3)


def stretched(waveform: Tensor, samples: int) -> Tensor:
    """The waveform played slower or faster, so that it has that many samples."""
    return torch.fft.irfft(torch.fft.rfft(waveform, norm="forward"), samples, norm="forward")


def clip(waveform: Tensor) -> Tensor:
    """Cut off the top 3 to 18 dB of the peaks."""
    limit = float(waveform.abs().max()) * _decibels(-18, -3)
    return waveform.clamp(-limit, limit)


def mix(waveform: Tensor, other: Tensor, low: float, high: float) -> Tensor:
    """Add ``other``, at a level from ``low`` to ``high`` dB above the waveform's."""
    same_level = vector_norm(waveform) / (vector_norm(other) + 1e-9)
    return waveform + other * (_decibels(low, high) * same_level)


def _convolve(waveform: Tensor, response: Tensor) -> Tensor:
    size = 1 << (len(waveform) + len(response)).bit_length()
    spectrum = torch.fft.rfft(waveform, size) * torch.fft.rfft(response, size)
    return torch.fft.irfft(spectrum, size)[: len(waveform)]


def _filter(waveform: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(waveform) * gains, waveform.shape[-1])


def _hertz(waveform: Tensor) -> Tensor:
    return torch.fft.rfftfreq(waveform.shape[-1], 1 / SAMPLE_RATE)


def _decibels(low: float, high: float) -> float:
    return 10 ** (uniform(low, high) / 20)


def uniform(low: float, high: float) -> float:
    """A random number between the two."""
    return low + (high - low) * float(torch.rand(()))
