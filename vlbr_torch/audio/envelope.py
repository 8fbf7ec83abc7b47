"""Pitch-adaptive analysis: a spectral envelope free of harmonics, and band aperiodicity."""

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.features import ALPHA
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.spectra import power_of
from vlbr_torch.audio.warping import band_centres, bands_to_mcep, warp
from vlbr_torch.ops.devices import constant

#: Samples in the frames that both functions take.
FRAME = 1024
#: Power added to every bin, some 20 dB below the noise of 16-bit samples.
POWER_FLOOR = 1e-12

_BINS = FRAME // 2 + 1
_QUEFRENCIES = 128
_UNVOICED_F0 = 200.0
_WIDEST_SMOOTHING = 16  # bins on each side
_SMOOTHED_AT_ONCE = 16  # bins


def envelope(segments: Tensor, f0: Tensor, order: int) -> Tensor:
    """Mel-cepstra by the method of CheapTrick (Morise 2015), differentiable in the audio.

    Args:
        segments: ``(..., FRAME)`` frames, not windowed.
        f0: ``(...)`` in Hz, 0 where unvoiced.
        order: M, for a result of shape ``(..., M + 1)``.
    """
    period = _period(f0)
    spectrum = _spectrum(segments, 3 * period, 0.0)
    power = power_of(spectrum)
    harmonic = FRAME / period

    # Nothing excites the filter below F0, so mirror the first harmonic's flank into that gap.
    low = torch.arange(3 * _WIDEST_SMOOTHING, device=f0.device)
    mirror = _interpolate(power, (harmonic - low).clamp_min(0)) * (low < harmonic)
    power = power + functional.pad(mirror, (0, _BINS - len(low)))

    log_amplitude = 0.5 * (_smooth(power, harmonic / 3) + POWER_FLOOR).log()
    cepstrum = torch.fft.irfft(log_amplitude, FRAME)[..., :_QUEFRENCIES]
    cycles = torch.arange(_QUEFRENCIES, device=f0.device) / period
    lifter = torch.sinc(cycles) * (1.3 - 0.3 * torch.cos(2 * torch.pi * cycles))
    return (cepstrum * lifter) @ constant(cepstrum, _cepstrum_to_mcep, order)


def aperiodicity(segments: Tensor, f0: Tensor, bands: int) -> Tensor:
    """Log share of noise in each band, from the coherence of two windows a period apart.

    ``(..., FRAME)`` and ``(...)`` in Hz give ``(..., bands)``, which is 0 in unvoiced frames.
    """
    period = _period(f0)
    early, late = (_spectrum(segments, 2.5 * period, side * period) for side in (-0.5, 0.5))
    omega = torch.linspace(0, torch.pi, _BINS, dtype=segments.dtype, device=f0.device)
    cross = early.conj() * late * torch.polar(torch.ones_like(omega), omega * period)

    centres = warp(band_centres(bands), -ALPHA).to(omega)
    reach = 0.15 + 0.15 * centres  # radians; a band must span several harmonics
    weights = (1 - (omega[:, None] - centres).abs() / reach).clamp_min(0)
    first, second = (power_of(x) @ weights + 1e-15 for x in (early, late))
    coherence = ((cross.real @ weights) / first) * ((cross.real @ weights) / second)
    coherence = coherence + ((cross.imag @ weights) / first) * ((cross.imag @ weights) / second)

    # Pure noise reaches a coherence of one over the number of independent values in the band.
    chance = (1 / (1 + 0.25 * reach * period)).clamp_max(0.5)
    periodic = ((coherence - chance) / (1 - chance)).clamp(0, 1).sqrt()
    return 0.5 * (1 - periodic).clamp_min(1e-3).log() * (f0 > 0)[..., None]


def _period(f0: Tensor) -> Tensor:
    return SAMPLE_RATE / torch.where(f0 > 0, f0, _UNVOICED_F0)[..., None]


def _spectrum(segments: Tensor, length: Tensor, shift: Tensor | float) -> Tensor:
    """Spectrum under a Hann window of unit energy, with the windowed mean removed."""
    time = torch.arange(FRAME, dtype=segments.dtype, device=segments.device) - FRAME // 2
    window = ((time - shift) * (2 * torch.pi / length)).clamp_(-torch.pi, torch.pi).cos_().add_(1)
    window *= (1.5 * length).rsqrt()
    windowed = segments * window
    mean = windowed.sum(-1, keepdim=True) / window.sum(-1, keepdim=True)
    return torch.fft.rfft(torch.addcmul(windowed, window, mean, value=-1))


def _interpolate(values: Tensor, position: Tensor) -> Tensor:
    index = position.long()
    return torch.lerp(values.gather(-1, index), values.gather(-1, index + 1), position - index)


def _smooth(power: Tensor, reach: Tensor) -> Tensor:
    """Mean over ``(..., 1)`` bins on each side. Running sums would lose the quiet bins.

    On a CPU, which takes few frames at once, each frame is one group of a convolution. On a device,
    each has a banded matrix that smooths a few bins at a time.
    """
    edge, step = _WIDEST_SMOOTHING, 1 if power.is_cpu else _SMOOTHED_AT_ONCE
    padded = functional.pad(power.reshape(-1, _BINS), (edge, edge + -_BINS % step), "reflect")
    reach = reach.reshape(-1, 1, 1)
    band = (reach + constant(power, _edge_weights, step)).clamp(0, 1) / (2 * reach)
    if power.is_cpu:
        smooth = functional.conv1d(padded, band.mT, groups=len(band))
    else:
        smooth = (padded.unfold(1, 2 * edge + step, step) @ band).flatten(1)[:, :_BINS]
    return smooth.reshape(power.shape)


def _edge_weights(outputs: int) -> Tensor:
    """``(inputs, outputs)``: with the reach added, how much of each bin lies within that reach."""
    inputs = torch.arange(-_WIDEST_SMOOTHING, _WIDEST_SMOOTHING + outputs)
    return 0.5 - (inputs[:, None] - torch.arange(outputs)).abs()


def _cepstrum_to_mcep(order: int) -> Tensor:
    omega = warp(band_centres(FRAME), -ALPHA)
    spectrum = 2 * torch.outer(torch.arange(_QUEFRENCIES).double(), omega).cos()
    spectrum[0] /= 2
    return spectrum @ bands_to_mcep(FRAME, order)
