"""Power spectra, and autocorrelations from them."""

import torch
from torch import Tensor


def power_of(spectrum: Tensor) -> Tensor:
    """The squared magnitudes of complex values."""
    squares = torch.view_as_real(spectrum).square()
    return squares[..., 0] + squares[..., 1]


def autocorrelation(segments: Tensor, size: int, weights: Tensor | float) -> Tensor:
    """``(..., size)`` products at each lag, with ``(size / 2 + 1,)`` weights on the power."""
    spectrum = torch.fft.rfft(segments, size)
    return torch.fft.irfft(power_of(spectrum) * weights, size)
