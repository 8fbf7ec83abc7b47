"""Where a voice sounds, and how loudly, judged from the waveform alone.

A recogniser is sure that whatever it has never heard is a pause: a clipped word, a held note, a
talker far quieter than the last. These measures let the sender overrule it. Their frames are 20 ms
long, and none depends on a batch's padding.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.framing import SAMPLE_RATE, frames
from vlbr_torch.audio.spectra import autocorrelation

HOP = 320

#: Periodicity is measured at 8 kHz, in windows of 48 ms, for pitches from 60 Hz up.
_DECIMATION, _WINDOW, _FFT = 2, 384, 576
_LONGEST_LAG = 133
#: A normalised autocorrelation, and the consecutive frames that must reach it.
_PERIODIC, _SPOKEN_FRAMES, _SUNG_FRAMES = 0.7, 3, 9
#: The voiced frames in a row that make a note.
_HELD_FRAMES = 15
#: A note is high if a lag shorter than this, which is 500 Hz, has this share of its periodicity.
_HIGH_LAG, _HIGH_SHARE = 16, 0.8
#: In dB. A voice stands so far above the background. One that never pauses has no background, and
#: must be at least so loud, and that near to the loudest frame.
_ABOVE_BACKGROUND = 15.0
_LEAST_SUNG_LEVEL, _SUNG_RANGE = -50.0, 12.0
_DIGITAL_SILENCE = -110.0
#: Frames on each side that count as one phrase.
_PHRASE_REACH = 15
#: A phrase is raised if it lies the first of these below the loudest; from the second on, fully.
_RAISED_FROM, _FULLY_RAISED_FROM = 14.0, 26.0
_MOST_GAIN = 50.0


class Activity(NamedTuple):
    """``(B, T)`` measures for frames of `HOP` samples.

    Attributes:
        voiced: Whether a voice surely sounds. Most consonants and weak vowels are not marked.
        held: Whether it does so for 0.3 s without a break.
        high: Whether it holds a note above the range of the pitch tracker.
        gain_db: What raises a quiet phrase to the level of the loudest; 0 in all others.
    """

    voiced: Tensor
    held: Tensor
    high: Tensor
    gain_db: Tensor

    def log_gain(self, hop: int, count: int) -> Tensor:
        """``(B, count)`` natural logs of the gain, every ``hop`` samples."""
        decibels = self.gain_db[:, None]
        smooth = functional.interpolate(decibels, scale_factor=HOP // hop, mode="linear")
        return smooth[:, 0, :count] * (math.log(10) / 20)

    def raised(self, waveform: Tensor) -> Tensor:
        """``(B, N)`` samples with the gain."""
        return waveform * self.log_gain(1, waveform.shape[1]).exp()


@torch.no_grad()
def detect_activity(waveform: Tensor, lengths: Tensor) -> Activity:
    """Measure ``(B, N)`` samples at 16 kHz, which are zero beyond their ``(B,)`` lengths."""
    correlation, level = _correlation_and_level(waveform)
    inside = torch.arange(level.shape[1], device=level.device) * HOP < lengths[:, None]
    periodicity = correlation.amax(2) * inside
    level = level.masked_fill(~inside, 2 * _DIGITAL_SILENCE)

    loudest = level.amax(1, keepdim=True)
    background = _background(level, inside)
    periodic = periodicity > _PERIODIC
    spoken = periodic & (level > background + _ABOVE_BACKGROUND)
    sung = periodic & (level > (loudest - _SUNG_RANGE).clamp_min(_LEAST_SUNG_LEVEL))
    voiced = _in_runs(spoken, _SPOKEN_FRAMES) | _in_runs(sung, _SUNG_FRAMES)
    held = _in_runs(voiced, _HELD_FRAMES)
    has_short_period = correlation[..., :_HIGH_LAG].amax(2) > _HIGH_SHARE * periodicity
    high = _in_runs(voiced & has_short_period, _HELD_FRAMES)

    deficit = loudest - nearby_max(level, _PHRASE_REACH)
    share = ((deficit - _RAISED_FROM) / (_FULLY_RAISED_FROM - _RAISED_FROM)).clamp(0, 1)
    in_phrase = nearby_max(voiced.to(level.dtype), _PHRASE_REACH)
    gain_db = deficit.clamp_max(_MOST_GAIN) * share * in_phrase * inside
    return Activity(voiced, held, high, gain_db)


def _correlation_and_level(waveform: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, T, lags)`` normalised autocorrelation, and the low band's level in dB."""
    padded = functional.pad(waveform, (0, -waveform.shape[1] % HOP))
    low = functional.avg_pool1d(padded, 2 * _DECIMATION, _DECIMATION, _DECIMATION // 2)
    hop = HOP // _DECIMATION
    segments = frames(functional.pad(low, (-hop // 2, hop // 2)), _WINDOW, hop)
    window = torch.hann_window(_WINDOW, dtype=low.dtype, device=low.device)
    hertz = torch.fft.rfftfreq(_FFT, _DECIMATION / SAMPLE_RATE, device=low.device)
    band = ((hertz - 60) / 60).clamp(0, 1) / (1 + (hertz / 1200) ** 4)  # where harmonics are clear

    segments = (segments - segments.mean(2, keepdim=True)) * window
    products = autocorrelation(segments, _FFT, band)[..., : _LONGEST_LAG + 1]
    taper = autocorrelation(window, _FFT, 1.0)[: _LONGEST_LAG + 1]
    energy = products[..., 0].clamp_min(0) + 1e-20
    correlation = products / energy[..., None] * (taper[0] / taper)
    # A smooth signal is like itself at short lags. Only a peak after a dip shows a period.
    dipped = correlation.cummin(2).values < 0.2
    return correlation * dipped, 10 * (energy / taper[0]).log10()


def _background(level: Tensor, inside: Tensor) -> Tensor:
    """``(B, 1)`` dB: the quietest 100 ms that hold no digital silence."""
    usable = inside & (level > _DIGITAL_SILENCE)
    return nearby_max(level.masked_fill(~usable, torch.inf), 2).amin(1, keepdim=True)


def _in_runs(flags: Tensor, count: int) -> Tensor:
    """Which of the ``(B, T)`` flags belong to a run of at least ``count``, which is odd."""
    gaps = functional.pad((~flags).float(), (count // 2, count // 2), value=1)
    centres = 1 - functional.max_pool1d(gaps, count, 1)
    return nearby_max(centres, count // 2) > 0


def nearby_max(values: Tensor, reach: int) -> Tensor:
    """The largest value within ``reach`` places on either side, along the last dimension."""
    return functional.max_pool1d(values, 2 * reach + 1, 1, reach)
