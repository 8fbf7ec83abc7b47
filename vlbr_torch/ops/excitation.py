"""Pulses and noise to drive a synthesis filter."""

import torch
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import check_axes, expanded, is_plain, resolve_lengths
from vlbr_torch.ops.modes import full_precision

#: Hz. A lower F0, such as the exponential of a log F0 that stands for "none", is unvoiced.
LOWEST_F0 = 10.0


def is_voiced(f0: Tensor) -> Tensor:
    """Where ``f0``, in Hz, gives pulses."""
    return f0 >= LOWEST_F0


def pulse_phase(
    f0: Tensor, hop: int = 80, sample_rate: int = 16_000, phase: Tensor | None = None
) -> Tensor:
    """``(B, T + 1)`` cycles at each frame's edge, for the arguments of `pulse_train`.

    The sum is in float64, since in float32 it goes out of tune within half an hour. It starts
    again after two unvoiced frames, so a change to one voiced stretch leaves the others alone.
    """
    start, slope = _frequency(f0, hop, sample_rate)
    cycles = start.double() * hop + slope.double() * (hop * hop / 2)
    edges = torch.nn.functional.pad(cycles.cumsum(1), (1, 0))
    if phase is not None:
        edges = edges + phase[:, None]
    resting = torch.nn.functional.pad(start == 0, (1, 0))
    return (edges - torch.where(resting, edges, 0).cummax(1).values) % 1


def pulse_train(
    f0: Tensor, hop: int = 80, sample_rate: int = 16_000, phase: Tensor | None = None
) -> Tensor:
    """``(B, T * hop)`` band-limited pulses of unit power, differentiable in F0.

    Args:
        f0: ``(B, T)`` in Hz, 0 where unvoiced. It moves linearly from each frame's first sample to
            the next frame's. Pulses fade over the frame next to an unvoiced one.
        hop: Samples in a frame.
        sample_rate: In Hz.
        phase: ``(B,)`` cycles at the first sample, to continue an earlier call.
    """
    start, slope = _frequency(f0, hop, sample_rate)
    edges = pulse_phase(f0, hop, sample_rate, phase)
    is_single = f0.dtype == torch.float32 and is_plain(f0, edges)
    if is_single and (kernel := kernels.find("excitation", "pulses", f0)):
        frames = edges[:, :-1].float(), start, slope, torch.stack(_voicing_at_edges(f0), -1)
        pulses = f0.new_empty(f0.shape[0], f0.shape[1] * hop)
        kernel(f0.numel(), hop, *(x.contiguous() for x in frames), pulses)
        return pulses
    time = torch.arange(hop, dtype=f0.dtype, device=f0.device)
    start, slope = start[..., None], slope[..., None]
    cycle = edges[:, :-1, None].to(f0.dtype) + (start + slope * time / 2) * time
    cycle = cycle - cycle.round()
    period = 1 / (start + slope * time).clamp_min(1e-4)
    # The Dirichlet kernel: all harmonics below the Nyquist frequency, less the one at 0 Hz.
    pulses = (period * _sinc(period * cycle) / _sinc(cycle) - 1) * period.rsqrt()
    return pulses.flatten(1) * voicing_ramp(f0, hop)


@full_precision
def excitation(
    f0: Tensor,
    hop: int = 80,
    sample_rate: int = 16_000,
    lengths: Tensor | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """Pulses in voiced frames and white noise in the others, both of unit power.

    Args:
        f0: ``(B, T)`` in Hz; 0, or anything below `LOWEST_F0`, where unvoiced.
        hop: Samples in a frame.
        sample_rate: In Hz.
        lengths: ``(B,)`` frames in each sequence. The output is zero beyond them.
        noise: ``(B, T * hop)``; by default it is drawn from torch's generator.

    Returns:
        ``(B, T * hop)`` samples.
    """
    check_axes("f0", f0, "B, T")
    if hop < 1 or sample_rate <= 0:
        raise ValueError(f"hop and sample_rate must be positive, got {hop} and {sample_rate}")
    if noise is not None:
        noise = expanded("noise", noise, (f0.shape[0], f0.shape[1] * hop))
    if lengths is not None:
        lengths, index = resolve_lengths(lengths, f0), torch.arange(f0.shape[1], device=f0.device)
        held = f0.gather(1, torch.minimum(index, (lengths[:, None] - 1).clamp_min(0)))
        inside = (index < lengths[:, None]).repeat_interleave(hop, 1)
        return torch.where(inside, excitation(held, hop, sample_rate, None, noise), 0)
    pulses = pulse_train(f0, hop, sample_rate)
    noise = torch.randn_like(pulses) if noise is None else noise
    return pulses + noise * (1 - voicing_ramp(f0, hop))


def voicing_ramp(f0: Tensor, hop: int) -> Tensor:
    """``(B, T * hop)``: 1 where ``f0`` is voiced, 0 where not, and linear between frames."""
    here, there = _voicing_at_edges(f0[..., None])
    ramp = torch.arange(hop, dtype=f0.dtype, device=f0.device) / hop
    return (here + (there - here) * ramp).flatten(1)


def _voicing_at_edges(f0: Tensor) -> tuple[Tensor, Tensor]:
    """1 or 0, at each frame's first sample and at the next frame's."""
    here = is_voiced(f0).to(f0.dtype)
    return here, torch.cat([here[:, 1:], here[:, -1:]], 1)


def _frequency(f0: Tensor, hop: int, sample_rate: int) -> tuple[Tensor, Tensor]:
    """``(B, T)`` cycles a sample at each frame's start, and their growth from sample to sample."""
    here = torch.where(is_voiced(f0), f0, 0)
    there = torch.cat([here[:, 1:], here[:, -1:]], 1)
    start = torch.where(here > 0, here, there) / sample_rate
    return start, (torch.where(there > 0, there, here) / sample_rate - start) / hop


def _sinc(x: Tensor) -> Tensor:
    """Like ``torch.sinc``, which is not vectorised on a CPU."""
    angle = torch.pi * x.abs().clamp_min(1e-12)
    return angle.sin() / angle
