"""Pitch as straight lines between knots: fitting them to F0, and drawing them."""

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.message import PITCH_BASE, PITCH_RANGE, Knots, Resolution, Sizes

#: The knot value, in cents, of a message with no voiced frame.
_RESTING_CENTS = 1800.0
_FITTING_ROUNDS = 4
_OUTLIER_CENTS = 200.0


def to_cents(f0: Tensor) -> Tensor:
    """Cents above ``PITCH_BASE`` for F0 in Hz."""
    return 1200 * (f0.clamp_min(PITCH_BASE) / PITCH_BASE).log2()


def to_hertz(cents: Tensor) -> Tensor:
    """The inverse of `to_cents`."""
    return PITCH_BASE * (cents / 1200).exp2()


def interpolate_knots(knots: Tensor, span: int) -> Tensor:
    """Straight lines through ``(..., K)`` knots ``span`` frames apart: ``(..., (K-1) * span)``."""
    ramp = torch.arange(span, dtype=knots.dtype, device=knots.device) / span
    return torch.lerp(knots[..., :-1, None], knots[..., 1:, None], ramp).flatten(-2)


def knot_values(f0: Tensor, hop: int, resolution: Resolution) -> Tensor:
    """Quantised knots ``(..., K)`` for F0 ``(..., T)`` in Hz, 0 where unvoiced.

    The knots approach the least-squares fit to the voiced frames, with little weight on frames
    far from the line. A knot with almost no voiced frame near it repeats the one before; those at
    the start take the value of the first that has some.
    """
    spacing, step = resolution
    span = spacing // hop
    f0 = functional.pad(f0, (0, -f0.shape[-1] % span))
    cents, voiced = to_cents(f0), (f0 > 0).to(f0.dtype)
    ramp = torch.arange(span, dtype=f0.dtype, device=f0.device) / span

    def sum_at_knots(values: Tensor) -> Tensor:
        """``(..., T)`` to ``(..., K)``, under a triangular window round each knot."""
        values = values.unflatten(-1, (-1, span))
        return functional.pad(values @ (1 - ramp), (0, 1)) + functional.pad(values @ ramp, (1, 0))

    support = sum_at_knots(voiced)
    knots = sum_at_knots(voiced * cents) / support.clamp_min(1e-6)
    for _ in range(_FITTING_ROUNDS):
        error = cents - interpolate_knots(knots, span)
        weight = voiced / (1 + (error / _OUTLIER_CENTS).square())
        knots = knots + sum_at_knots(weight * error) / sum_at_knots(weight).clamp_min(1e-6)

    supported = support >= 0.12 * span
    index = torch.arange(supported.shape[-1], device=f0.device)
    first = supported.int().argmax(-1, keepdim=True)
    knots = knots.gather(-1, torch.where(supported, index, first).cummax(-1).values)
    knots = torch.where(supported.any(-1, keepdim=True), knots, _RESTING_CENTS)
    return (knots / step).round().clamp(0, PITCH_RANGE // step).long()


def knot_contour(f0: Tensor, hop: int, resolution: Resolution) -> Tensor:
    """The cents ``(..., T)`` that a receiver gets for F0 ``(..., T)`` sent at this resolution."""
    spacing, step = resolution
    knots = knot_values(f0, hop, resolution).to(f0.dtype) * step
    return interpolate_knots(knots, spacing // hop)[..., : f0.shape[-1]]


def fit_knots(f0: Tensor, hop: int, resolution: int, sizes: Sizes) -> Knots:
    """The pitch layer for one track ``(T,)`` in Hz. See `knot_values`."""
    values = knot_values(f0, hop, sizes.pitch_resolutions[resolution])
    return Knots(resolution, tuple(values.tolist()))


def draw_knots(knots: Knots, samples: int, hop: int, sizes: Sizes) -> Tensor:
    """The contour in cents: ``(frame_count(samples, hop),)``."""
    spacing, step = sizes.pitch_resolutions[knots.resolution]
    cents = torch.tensor(knots.values, dtype=torch.float32) * step
    return interpolate_knots(cents, spacing // hop)[: frame_count(samples, hop)]
