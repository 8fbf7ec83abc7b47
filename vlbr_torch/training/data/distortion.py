"""Effects on batches of waveforms, so that the analysis suffers as it does in use.

An effect is a tuple of random settings. ``draw`` makes those of one stretch, on the host and by
torch's global generator; a number has the shape ``(1,)``. Stacked, the settings of B stretches
``apply`` to ``(B, N)`` samples on any device, with nothing left to chance and no wait.
"""

import io
from functools import lru_cache
from typing import NamedTuple, Protocol

import soundfile
import torch
from torch import Tensor
from torch.nn import functional
from torchaudio.functional import add_noise, fftconvolve, mu_law_decoding, mu_law_encoding
from torchaudio.transforms import Resample

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, to_mcep
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.audio.warping import band_centres, warp
from vlbr_torch.ops.devices import constant

_ROOM_SAMPLES = SAMPLE_RATE // 2
_HUM_HARMONICS, _BUZZER_HARMONICS = 8, 20
_MU_LAW_LEVELS = 256
_FFT_MULTIPLE = 8192  # an FFT whose length has a large prime factor is slow


class Effect(Protocol):
    """Any of the tuples below."""

    def apply(self, waveform: Tensor) -> Tensor:
        """``(B, N)`` samples give ``(B, N)``."""


class Replacement(NamedTuple):
    """Other ``samples`` in the waveform's place, played as fast as it takes to fit."""

    samples: Tensor

    def apply(self, waveform: Tensor) -> Tensor:
        return _resample(self.samples, waveform.shape[1])


class Room(NamedTuple):
    """Adds the ``tail`` of a response from ``gap`` seconds on. The level stays the same."""

    tail: Tensor
    decay: Tensor  # dB a second
    gap: Tensor
    decibels: Tensor  # of the tail, beside the direct sound

    @staticmethod
    def draw(measured: Tensor | None = None) -> "Room":
        """A ``measured`` response, or one that decays by 60 dB in 0.2 to 0.9 s."""
        if measured is None:
            tail, decay = torch.randn(_ROOM_SAMPLES), 60 / between(0.2, 0.9)
        else:
            tail = functional.pad(measured[measured.abs().argmax() :], (0, _ROOM_SAMPLES))
            tail, decay = tail[:_ROOM_SAMPLES], torch.zeros(1)
        return Room(tail, decay, between(0.003, 0.03), between(-14, 2))

    def apply(self, waveform: Tensor) -> Tensor:
        seconds = _seconds(self.tail)
        tail = self.tail * _amplitude(-self.decay * seconds) * (seconds > self.gap)
        response = functional.normalize(tail) * _amplitude(self.decibels) + (seconds == 0)
        return _convolve(waveform, functional.normalize(response))


class Sound(NamedTuple):
    """``samples`` whose spectrum follows frequency to the power ``tilt``, above ``corner`` Hz."""

    samples: Tensor
    corner: Tensor
    tilt: Tensor

    @staticmethod
    def coloured(samples: int) -> "Sound":
        """Noise from white to brown."""
        return Sound(torch.randn(samples), between(50, 500), between(-1, 0))

    @staticmethod
    def plain(samples: Tensor) -> "Sound":
        """These ``(N,)`` samples as they are."""
        return Sound(samples, torch.ones(1), torch.zeros(1))

    def apply(self, waveform: Tensor) -> Tensor:
        """The sound in the waveform's place."""
        return _filter(self.samples, (1 + _hertz(waveform) / self.corner) ** self.tilt)


class Mix(NamedTuple):
    """Adds a sound at ``snr`` dB, between two shares of the waveform's length."""

    snr: Tensor
    start: Tensor
    end: Tensor

    @staticmethod
    def draw(lowest_snr: float, highest_snr: float, is_burst: bool = False) -> "Mix":
        """Throughout, or else as a burst at a random place."""
        start, end = torch.rand(2, 1).sort(0).values if is_burst else torch.tensor([[0.0], [1.0]])
        return Mix(between(lowest_snr, highest_snr), start, end)

    def add(self, waveform: Tensor, sound: Tensor) -> Tensor:
        """Both are ``(B, N)``. A silent sound, which no gain brings to that SNR, adds nothing."""
        share = torch.arange(sound.shape[1], device=sound.device) / sound.shape[1]
        sound = sound * ((share >= self.start) & (share < self.end))
        mixed = add_noise(waveform, sound, self.snr[:, 0])
        return torch.where(mixed.isfinite(), mixed, waveform)


class Noise(NamedTuple):
    """Adds a `Sound`."""

    sound: Sound
    mix: Mix

    def apply(self, waveform: Tensor) -> Tensor:
        return self.mix.add(waveform, self.sound.apply(waveform))


class Buzzer(NamedTuple):
    """Adds a tone with some harmonics and a little jitter, switched on and off."""

    hertz: Tensor  # in each frame
    amplitudes: Tensor  # of the harmonics
    period: Tensor  # of the switching, in seconds
    phase: Tensor
    duty: Tensor
    mix: Mix

    @staticmethod
    def draw(frames: int, mix: Mix) -> "Buzzer":
        """At 110 to 2500 Hz."""
        hertz = 110 * 2 ** uniform(0, 4.5) * (1 + uniform(0, 0.01) * torch.randn(frames))
        harmonics = torch.arange(1.0, 1 + _BUZZER_HARMONICS)
        count = min(_BUZZER_HARMONICS ** uniform(0, 1), 7500 / float(hertz.max()))
        amplitudes = harmonics ** uniform(-2, 0) * (harmonics <= count)
        return Buzzer(hertz, amplitudes, between(0.2, 2), between(0, 1), between(0.2, 0.8), mix)

    def apply(self, waveform: Tensor) -> Tensor:
        hertz = self.hertz.repeat_interleave(FEATURE_HOP, 1)
        cycles = (hertz.double().cumsum(1) / SAMPLE_RATE).frac().float()
        tone = _harmonics(cycles, self.amplitudes, torch.zeros_like(self.amplitudes))
        is_on = (_seconds(waveform) / self.period + self.phase).frac() < self.duty
        return self.mix.add(waveform, tone * is_on)


class Hum(NamedTuple):
    """Adds mains hum and its harmonics."""

    hertz: Tensor
    amplitudes: Tensor
    phases: Tensor  # in cycles
    mix: Mix

    @staticmethod
    def draw() -> "Hum":
        """10 to 35 dB below the speech."""
        hertz = torch.tensor([50.0 if uniform(0, 1) < 0.5 else 60.0])
        amplitudes = torch.rand(_HUM_HARMONICS) / torch.arange(1, 1 + _HUM_HARMONICS)
        return Hum(hertz, amplitudes, torch.rand(_HUM_HARMONICS), Mix.draw(10, 35))

    def apply(self, waveform: Tensor) -> Tensor:
        cycles = self.hertz * _seconds(waveform)
        return self.mix.add(waveform, _harmonics(cycles, self.amplitudes, self.phases))


class GainControl(NamedTuple):
    """Raises the quiet stretches, as a cheap compressor does."""

    time_constant: Tensor  # in seconds
    exponent: Tensor

    @staticmethod
    def draw() -> "GainControl":
        """It follows the power of the last 50 to 300 ms."""
        return GainControl(between(0.05, 0.3), between(0.1, 0.3))

    def apply(self, waveform: Tensor) -> Tensor:
        delay = torch.arange(SAMPLE_RATE, device=waveform.device) / SAMPLE_RATE
        power = waveform.square()
        recent = _convolve(power, (-delay / self.time_constant).softmax(1)).clamp_min(0)
        return waveform * (recent / (power.mean(1, keepdim=True) + 1e-12) + 0.02) ** -self.exponent


class Clipping(NamedTuple):
    """Cuts off the top ``decibels`` of the peaks."""

    decibels: Tensor

    @staticmethod
    def draw() -> "Clipping":
        """3 to 18 dB."""
        return Clipping(between(3, 18))

    def apply(self, waveform: Tensor) -> Tensor:
        limit = _peak(waveform) * _amplitude(-self.decibels)
        return waveform.clamp(-limit, limit)


class BandLimit(NamedTuple):
    """Cuts below ``bottom`` Hz, by ``slope`` dB an octave, and above ``top`` Hz.

    It has no delay, unlike a recursive filter, so the input stays in step with the target.
    """

    bottom: Tensor
    top: Tensor
    slope: Tensor

    @staticmethod
    def draw(top: float, slope: float = 24) -> "BandLimit":
        """The bottom is at 50 to 400 Hz."""
        return BandLimit(between(50, 400), torch.tensor([float(top)]), torch.tensor([float(slope)]))

    def apply(self, waveform: Tensor) -> Tensor:
        hertz = _hertz(waveform)
        low = (self.bottom / hertz.clamp_min(1)) ** (self.slope / 3)
        return _filter(waveform, ((1 + low) * (1 + (hertz / self.top) ** 48)).rsqrt())


class Telephone(NamedTuple):
    """µ-law at 8 kHz, with the speech's ``peak`` at that share of full scale."""

    peak: Tensor

    @staticmethod
    def draw() -> "Telephone":
        """3 to 20 dB below full scale."""
        return Telephone(between(0.1, 0.7))

    def apply(self, waveform: Tensor, subtype: str | None = None) -> Tensor:
        """A ``subtype`` of libsndfile takes the place of µ-law, for one waveform on the host."""
        narrow = _resample(waveform, waveform.shape[1] // 2)
        scale = self.peak / (_peak(narrow) + 1e-9)
        if subtype:
            coded = _through_file((narrow * scale).squeeze(0), subtype)[None]
        else:
            coded = mu_law_decoding(mu_law_encoding(narrow * scale, _MU_LAW_LEVELS), _MU_LAW_LEVELS)
        return _resample(coded, waveform.shape[1]) / scale


class Whisper(NamedTuple):
    """Noise through ``(T, 40)`` mel-cepstra, in the waveform's place."""

    excitation: Tensor
    mcep: Tensor
    band: BandLimit
    hiss: Noise

    @staticmethod
    def draw(mcep: Tensor, is_voiced: Tensor) -> "Whisper":
        """The frames that were voiced get the weak low end that a whisper has."""
        mcep = mcep.clone()
        mcep[:, 0] -= uniform(0, 0.7) * is_voiced
        mcep[:, 1] -= uniform(0.4, 1.3) * is_voiced
        excitation, hiss = torch.randn(2, len(mcep) * FEATURE_HOP)
        band = BandLimit.draw(SAMPLE_RATE / 2)
        return Whisper(excitation, mcep, band, Noise(Sound.plain(hiss), Mix.draw(25, 50)))

    def apply(self, waveform: Tensor) -> Tensor:
        whisper = ops.mlsa(self.excitation, self.mcep, alpha=ALPHA, hop=FEATURE_HOP)
        return self.hiss.apply(self.band.apply(whisper))


class Resynthesis(NamedTuple):
    """The vocoder's speech in the waveform's place. See `Features` and `warped_bands`."""

    mcep: Tensor
    f0: Tensor
    aperiodicity: Tensor
    warping: Tensor

    def apply(self, waveform: Tensor) -> Tensor:
        mcep = to_mcep(warped_bands(self.mcep, self.warping))
        return vocode(Features(mcep, self.f0, self.aperiodicity, FEATURE_HOP))


class Gain(NamedTuple):
    """Amplifies by the ``(T,)`` natural logs, which are interpolated between the frames."""

    log_gain: Tensor

    def apply(self, waveform: Tensor) -> Tensor:
        log_gain = functional.interpolate(self.log_gain[:, None], waveform.shape[1], mode="linear")
        return waveform * log_gain[:, 0].exp()


#: A stretch's effects are applied in this order: the source, its surroundings, and the channel.
ORDER: tuple[type, ...] = (
    *(Replacement, Whisper, Resynthesis, Sound, Gain),
    *(Room, Noise, Buzzer, Hum),
    *(GainControl, Clipping, BandLimit, Telephone),
)


def warped_bands(mcep: Tensor, warping: Tensor) -> Tensor:
    """``(B, T, 40)`` bands of a vocal tract that is longer where the ``(B, 1)`` is above 0."""
    centres = warp(constant(mcep, band_centres, BANDS), warping)
    return mcep @ (torch.arange(BANDS, device=mcep.device)[:, None] * centres[:, None]).cos()


def uniform(low: float, high: float) -> float:
    """A random number between the two."""
    return low + (high - low) * float(torch.rand(()))


def between(low: float, high: float) -> Tensor:
    """The same as a ``(1,)`` setting."""
    return torch.tensor([uniform(low, high)])


def _through_file(samples: Tensor, subtype: str) -> Tensor:
    file = io.BytesIO()
    soundfile.write(file, samples.numpy(), SAMPLE_RATE // 2, subtype, format="WAV")
    file.seek(0)
    return torch.from_numpy(soundfile.read(file, dtype="float32")[0][: len(samples)])


def _resample(waveform: Tensor, samples: int) -> Tensor:
    return _resampler(waveform.shape[1], samples, waveform.device)(waveform)


@lru_cache(64)
def _resampler(samples: int, new_samples: int, device: torch.device) -> Resample:
    """Its filter is sharp, since the default would dull the top bands."""
    resampler = Resample(samples, new_samples, lowpass_filter_width=64, rolloff=1.0)
    return resampler.to(device, non_blocking=True)


def _convolve(waveform: Tensor, response: Tensor) -> Tensor:
    padding = -(waveform.shape[1] + response.shape[1] - 1) % _FFT_MULTIPLE
    return fftconvolve(waveform, functional.pad(response, (0, padding)))[:, : waveform.shape[1]]


def _filter(waveform: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(waveform) * gains, waveform.shape[1])


def _harmonics(cycles: Tensor, amplitudes: Tensor, phases: Tensor) -> Tensor:
    """A ``(B, N)`` tone, from its fundamental's cycles and the ``(B, H)`` harmonics."""
    number = torch.arange(1, 1 + amplitudes.shape[1], device=cycles.device)[:, None]
    sines = (number * cycles[:, None]).add_(phases[..., None]).mul_(2 * torch.pi).sin_()
    return (amplitudes[:, None] @ sines)[:, 0]


def _seconds(waveform: Tensor) -> Tensor:
    return torch.arange(waveform.shape[1], device=waveform.device) / SAMPLE_RATE


def _hertz(waveform: Tensor) -> Tensor:
    return torch.fft.rfftfreq(waveform.shape[1], 1 / SAMPLE_RATE, device=waveform.device)


def _peak(waveform: Tensor) -> Tensor:
    return waveform.abs().amax(1, keepdim=True)


def _amplitude(decibels: Tensor) -> Tensor:
    return 10 ** (decibels / 20)
