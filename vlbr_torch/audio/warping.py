"""Constant matrices between mel-cepstra and other descriptions of a spectrum."""

from functools import cache

import torch
from torch import Tensor

from vlbr_torch.audio.features import ALPHA
from vlbr_torch.ops.modes import outside_inference_mode


def warp(omega: Tensor, alpha: Tensor | float = ALPHA) -> Tensor:
    """Warped frequency for ``omega``, both in radians from 0 to π. ``-alpha`` undoes it."""
    return omega + 2 * torch.atan2(alpha * omega.sin(), 1 - alpha * omega.cos())


def band_centres(bands: int) -> Tensor:
    """``(bands,)`` midpoints of equal parts of the warped axis, in radians."""
    return (torch.arange(bands, dtype=torch.float64) + 0.5) * torch.pi / bands


@outside_inference_mode
@cache
def mcep_to_bands(order: int, bands: int) -> Tensor:
    """``(order + 1, bands)``: mel-cepstra times this are log amplitudes at the band centres."""
    return torch.outer(torch.arange(order + 1.0).double(), band_centres(bands)).cos()


@outside_inference_mode
@cache
def bands_to_mcep(bands: int, order: int) -> Tensor:
    """``(bands, order + 1)``: the inverse of `mcep_to_bands`, zero beyond order ``bands - 1``."""
    matrix = mcep_to_bands(order, bands).T * (2 / bands)
    matrix[:, 0] /= 2
    matrix[:, bands:] = 0
    return matrix
