"""Pitch tracking with bounded look-ahead.

Candidates are the peaks of the window-corrected autocorrelation (Boersma 1993). Each frame takes
the candidate on the best path through a short window around it. A decision therefore depends on
nearby audio alone, and all frames are decided at once.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.framing import SAMPLE_RATE, cache_blocks, frames, running_max
from vlbr_torch.audio.spectra import autocorrelation
from vlbr_torch.ops.devices import constant

F0_MIN, F0_MAX = 55.0, 520.0

_WINDOW, _FFT = 768, 1152
_SHORTEST, _LONGEST = int(SAMPLE_RATE / F0_MAX), math.ceil(SAMPLE_RATE / F0_MIN)  # lags
_CANDIDATES = 4
_PAST, _FUTURE = 1600, 320  # samples that the path search sees on each side
_VOICING_THRESHOLD = 0.45
_SILENCE_DB = 25.0  # this far below the recent peak, a frame starts to count as unvoiced
_OCTAVE_BIAS = 0.02
_JUMP_COST, _SWITCH_COST = 0.35, 0.14  # an octave's jump and a change of voicing, 10 ms apart

#: Samples after a frame's centre that its pitch depends on. Its envelope needs fewer.
LOOK_AHEAD = _WINDOW // 2 + _FUTURE


@torch.no_grad()
def track_pitch(waveform: Tensor, hop: int) -> Tensor:
    """F0 in Hz, 0 where unvoiced: ``(..., N)`` at 16 kHz gives ``(..., frame_count(N, hop))``."""
    blocks = map(_candidates, cache_blocks(frames(waveform, _WINDOW, hop)))
    f0, strength, energy = (
        torch.cat(parts, waveform.dim() - 1) for parts in zip(*blocks, strict=True)
    )
    below_peak = running_max(energy, SAMPLE_RATE // hop) - energy
    unvoiced = _VOICING_THRESHOLD + (below_peak - _SILENCE_DB).clamp(0, 20) / 15
    f0 = functional.pad(f0, (1, 0))
    score = torch.cat([unvoiced[..., None], strength], -1) * (hop / 160)

    octaves = f0[..., 1:].log2()
    jumps = (octaves[..., :-1, :, None] - octaves[..., 1:, None, :]).abs() * _JUMP_COST
    cost = functional.pad(jumps, (1, 0, 1, 0), value=_SWITCH_COST)
    cost[..., 0, 0] = 0

    # Each round lengthens the best paths into and out of every frame by one step.
    onward, backward = score[..., :-1, :, None] - cost, score[..., 1:, None, :] - cost
    past, future = torch.zeros_like(score), torch.zeros_like(score)
    for _ in range(_PAST // hop):
        torch.amax(past[..., :-1, :, None] + onward, -2, out=past[..., 1:, :])
    for _ in range(_FUTURE // hop):
        torch.amax(future[..., 1:, None, :] + backward, -1, out=future[..., :-1, :])
    return f0.gather(-1, (past + score + future).argmax(-1, keepdim=True))[..., 0]


def _candidates(segments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Frequencies and strengths ``(..., T, candidates)``, and energies ``(..., T)`` in dB."""
    window, band, untaper, bias = (
        constant(segments, make) for make in (_window, _band, _untaper, _octave_bias)
    )
    raw = autocorrelation((segments - segments.mean(-1, keepdim=True)).mul_(window), _FFT, band)
    energy = raw[..., :1].clamp_min(0) + 1e-12
    r = (raw[..., _SHORTEST - 1 : _LONGEST + 2] * untaper).div_(energy)
    left, middle, right = r[..., :-2], r[..., 1:-1], r[..., 2:]

    # A parabola through each peak gives its true height, or a lag between samples would lose.
    slope = right - left
    offset = slope / (2 * middle - left - right).clamp_min_(1e-9).mul_(2)
    height = torch.addcmul(middle, slope, offset, value=0.25)
    height = torch.minimum(height, 2 - height) - bias
    strength, index = height.masked_fill_(offset.abs() > 0.5, -9).topk(_CANDIDATES)
    lag = index + _SHORTEST + offset.gather(-1, index).clamp(-0.5, 0.5)
    return SAMPLE_RATE / lag, strength, 10 * energy[..., 0].log10()


def _window() -> Tensor:
    return torch.hann_window(_WINDOW, dtype=torch.float64)


def _band() -> Tensor:
    """Weights on the power spectrum: no rumble, and little hiss."""
    hertz = torch.linspace(0, SAMPLE_RATE / 2, _FFT // 2 + 1, dtype=torch.float64)
    return ((hertz - 30) / 40).clamp(0, 1) / (1 + (hertz / 2500) ** 4)


def _untaper() -> Tensor:
    """What undoes the window's own autocorrelation, at the lags searched and one beyond them."""
    taper = autocorrelation(_window(), _FFT, 1.0)
    return taper[0] / taper[_SHORTEST - 1 : _LONGEST + 2]


def _octave_bias() -> Tensor:
    return _OCTAVE_BIAS * (torch.arange(_SHORTEST, _LONGEST + 1).double() / 100).log2()
