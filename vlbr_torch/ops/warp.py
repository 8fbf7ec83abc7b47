"""The all-pass frequency warping behind the mel-cepstrum, as matrices."""

import math

import torch
from torch import Tensor


def check_warping(order: int, alpha: float) -> None:
    """Refuse a negative order or an unstable all-pass."""
    if order < 0 or not -1 < alpha < 1:
        raise ValueError(f"need order >= 0 and -1 < alpha < 1, got {order} and {alpha}")


def warp_frequency(omega: Tensor, alpha: float) -> Tensor:
    """Where angular frequencies in ``[0, π]`` fall on the warped axis. ``-alpha`` undoes it.

    This is the phase lag of the all-pass in equation 2 of Tokuda et al. (1998).
    """
    return omega + 2 * torch.atan2(alpha * omega.sin(), 1 - alpha * omega.cos())


def warped_angles(order: int, alpha: float, bins: int) -> Tensor:
    """``(order + 1, bins)`` multiples of each bin's warped frequency, in float64 on the CPU."""
    check_warping(order, alpha)
    omega = torch.linspace(0, math.pi, bins, dtype=torch.float64, device="cpu")
    multiples = torch.arange(order + 1, dtype=torch.float64, device="cpu")
    return multiples[:, None] * warp_frequency(omega, alpha)


def log_spectrum_matrix(
    order: int,
    alpha: float,
    bins: int,
    *,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str | None = None,
) -> Tensor:
    """``(order + 1, bins)``: ``mcep @ matrix`` is the natural log of the amplitude.

    The bins are evenly spaced from 0 to half the sample rate, both included.

    >>> torch.tensor([1.0, 0.5]) @ log_spectrum_matrix(1, 0.42, 2)
    tensor([1.5000, 0.5000])
    """
    return warped_angles(order, alpha, bins).cos().to(device, dtype)
