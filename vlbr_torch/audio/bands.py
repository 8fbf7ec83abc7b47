"""Order-39 mel-cepstra as the networks see them: 40 log amplitudes on the warped axis."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.features import ALPHA
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.warping import band_centres, bands_to_mcep, mcep_to_bands, warp
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.modes import full_precision

BANDS = 40
#: Samples between the frames that the networks read and write.
FEATURE_HOP = 160
#: Decibels in a unit of natural-log amplitude.
DB = 20 / math.log(10)

_SPREAD_HZ = 800  # to each side of a harmonic


@full_precision
def to_bands(mcep: Tensor) -> Tensor:
    """``(..., 40)`` mel-cepstra to ``(..., 40)`` natural-log amplitudes; nothing is lost."""
    return mcep @ constant(mcep, mcep_to_bands, BANDS - 1, BANDS)


@full_precision
def to_mcep(bands: Tensor) -> Tensor:
    """The inverse of `to_bands`."""
    return bands @ constant(bands, bands_to_mcep, BANDS, BANDS - 1)


@full_precision
def spread_harmonics(mcep: Tensor) -> Tensor:
    """``(..., 40)`` mel-cepstra, with the gaps between the harmonics of a high note filled."""
    power = (2 * to_bands(mcep)).exp()
    return to_mcep(0.5 * (power @ constant(power, _spreading)).log())


def _spreading() -> Tensor:
    """``(40, 40)``: each column is a triangular mean over frequency, around its band."""
    hertz = warp(band_centres(BANDS), -ALPHA) * SAMPLE_RATE / (2 * torch.pi)
    (widths,) = torch.gradient(hertz)
    weights = (1 - (hertz[:, None] - hertz).abs() / _SPREAD_HZ).clamp_min(0) * widths[:, None]
    return weights / weights.sum(0)


def loudness(bands: Tensor) -> Tensor:
    """Log of the root mean square over the bands: ``(..., 40)`` gives ``(...)``."""
    return 0.5 * (torch.logsumexp(2 * bands, -1) - math.log(BANDS))


def soft_floor(bands: Tensor, floor: Tensor | float) -> Tensor:
    """The bands with the power of ``floor``, a log amplitude, added to each."""
    return floor + functional.softplus(bands - floor, beta=2)


def network_input(bands: Tensor) -> Tensor:
    """Bands relative to a level, as mel-cepstra of roughly unit variance: ``(..., 40)``."""
    return to_mcep(soft_floor(bands, -7.0) + 2.5) * mcep_scale(bands)


def mcep_scale(like: Tensor) -> Tensor:
    """``(40,)`` factors that give speech's mel-cepstra roughly equal variances."""
    return (0.6 + torch.arange(BANDS, dtype=like.dtype, device=like.device)).pow(0.6)
