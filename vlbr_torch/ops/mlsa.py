"""The mel log spectrum approximation filter, applied exactly."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import (
    as_number,
    blocks,
    check_axes,
    frames_at,
    is_plain,
    length_mask,
    resolve_lengths,
)
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.modes import compilable, full_precision
from vlbr_torch.ops.warp import check_warping, warped_angles

#: Samples transformed at once: few enough to stay in a CPU's cache, or enough to fill a GPU.
_CPU_BLOCK, _DEVICE_BLOCK = 2**17, 2**24

#: Frames that ``kernels/mlsa.c`` filters at once.
_LANES = 8

#: The response is a power series in a chain of all-passes. This many terms are given room.
_TERMS = 5.9


def mlsa_fft_size(order: int, alpha: float, hop: int) -> int:
    """The transform size that :func:`mlsa` uses by default, which bounds its memory in samples.

    >>> mlsa_fft_size(24, 0.42, 80), mlsa_fft_size(39, 0.42, 160)
    (512, 1024)
    """
    check_warping(order, alpha)
    delay = max(order, 24) * (1 + abs(alpha)) / (1 - abs(alpha))
    return 1 << (2 * hop + int(_TERMS * delay) - 1).bit_length()


@compilable
@full_precision
def mlsa(
    excitation: Tensor,
    mcep: Tensor,
    alpha: float = 0.42,
    hop: int = 80,
    *,
    lengths: Tensor | None = None,
    fft_size: int | None = None,
) -> Tensor:
    """Filter by ``H(z) = exp(Σ c[m] z̃⁻ᵐ)``, where ``z̃⁻¹`` is an all-pass of coefficient ``alpha``.

    These are equations 1 and 2 of Tokuda et al. (1998). The minimum-phase response is evaluated by
    FFT, with no Padé approximation, so it is never unstable. Frame ``t`` holds at sample
    ``t * hop``. Between frames the two impulse responses are cross-faded linearly, and the last
    frame holds to the end.

    Frame ``t`` filters the excitation within ``hop`` samples of ``t * hop``, and reaches only the
    ``fft_size`` output samples from ``(t - 1) * hop``. So the output of frame ``t`` needs the
    filter and the excitation of frame ``t + 1``, and ``ceil(fft_size / hop)`` frames before ``t``.
    It depends on that later excitation only through time aliasing, which is slight.

    Args:
        excitation: ``(B, T * hop)``.
        mcep: ``(B, T, M + 1)`` mel-cepstra.
        alpha: Frequency warping. It gets no gradient.
        hop: Samples between frames.
        lengths: ``(B,)`` frames in each utterance. Padding comes out as zero.
        fft_size: Two hops and the length of the response. See :func:`mlsa_fft_size`.

    Returns:
        ``(B, T * hop)``.

    >>> mlsa(torch.ones(1, 4), torch.full((1, 2, 1), 3.0).log(), hop=2).round(decimals=3)
    tensor([[3., 3., 3., 3.]])
    """
    check_axes("mcep", mcep, "B, T, M + 1 > 0")
    if hop < 1:
        raise ValueError(f"hop must be positive, got {hop}")
    if excitation.shape != (wanted := (mcep.shape[0], mcep.shape[1] * hop)):
        raise ValueError(
            f"excitation must have the shape {wanted}, with {hop} samples for each frame of mcep, "
            f"got {tuple(excitation.shape)}"
        )
    count, order, alpha = mcep.shape[1], mcep.shape[2] - 1, as_number("alpha", alpha)
    check_warping(order, alpha)
    size = (fft_size or mlsa_fft_size(order, alpha, hop)) // 2 * 2
    if size < 2 * hop:
        raise ValueError(f"fft_size must be at least two hops, got {fft_size}")
    if lengths is None or excitation.numel() == 0:
        return parallel_mlsa([(excitation, mcep)], alpha, hop, size)

    last = resolve_lengths(lengths, mcep)[:, None] - 1
    mcep = frames_at(mcep, torch.arange(count, device=mcep.device).minimum(last).clamp(min=0))
    inside = length_mask((last[:, 0] + 1) * hop, count * hop)
    branch = excitation.where(inside, 0), mcep.where(last[..., None] >= 0, 0)
    return parallel_mlsa([branch], alpha, hop, size).where(inside, 0)


def parallel_mlsa(
    branches: Sequence[tuple[Tensor, Tensor]], alpha: float, hop: int, fft_size: int | None = None
) -> Tensor:
    """The sum of :func:`mlsa` over pairs of excitation and mel-cepstra, by one inverse transform.

    Nothing is checked or widened. An excitation of ``(1, T * hop)`` serves the whole batch.
    """
    excitation, mcep = branches[0]
    if excitation.numel() == 0:
        return excitation.clone()
    batch, order = mcep.shape[0], mcep.shape[2] - 1
    size = fft_size or mlsa_fft_size(order, alpha, hop)
    to_logs = constant(mcep, _log_response, order, alpha, size // 2 + 1)
    fade = constant(mcep, _fade, hop)
    tensors = [x for branch in branches for x in branch]
    if is_plain(*tensors) and size >= 8 and size.bit_count() == 1:
        is_single = all(x.dtype == torch.float32 for x in tensors)
        if is_single and (kernel := kernels.find("mlsa", "filter", mcep)):
            return _filter_in_c(kernel, branches, to_logs, fade)
    step = max(8, (_CPU_BLOCK if mcep.is_cpu else _DEVICE_BLOCK) // (batch * size))

    def spectra(excitation: Tensor, mcep: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        segments = pad(excitation, (hop, hop)).unfold(1, 2 * hop, hop)
        held = torch.cat([mcep, mcep[:, -1:]], 1)
        for segment, filters in zip(blocks(segments, step, 1), blocks(held, step, 1), strict=True):
            yield torch.fft.rfft(segment * fade, size), filters.contiguous() @ to_logs.T

    outputs, tail = [], None
    for pairs in zip(*[spectra(*branch) for branch in branches], strict=True):
        first, *others = [spectrum * _response(*logs.chunk(2, 2)) for spectrum, logs in pairs]
        filtered = sum(others, first)
        block = _OverlapAdd.apply(torch.fft.irfft(filtered, size), hop)
        if tail is not None:
            block = block + pad(tail, (0, block.shape[1] - tail.shape[1]))
        done = filtered.shape[1] * hop
        outputs.append(block[:, :done])
        tail = block[:, done:]
    return torch.cat(outputs, 1)[:, hop:].contiguous()


def _filter_in_c(
    kernel: kernels.Kernel, branches: Sequence[tuple[Tensor, Tensor]], to_logs: Tensor, fade: Tensor
) -> Tensor:
    mceps = torch.stack([mcep for _, mcep in branches], 1).contiguous()
    batch, _, count, coefficients = mceps.shape
    excitations = torch.stack([x.expand(batch, -1) for x, _ in branches], 1).contiguous()
    hop, half = len(fade) // 2, len(to_logs) // 2 - 1
    reversal = constant(fade.new_empty(0, dtype=torch.long), _bit_reversal, half)
    tables = to_logs, constant(fade, _twiddles, half), reversal, fade
    output, calls = fade.new_zeros(batch, count * hop), []
    for rows in kernels.rows_for_threads(batch, 6 * half * count * batch * len(branches)):
        sizes = rows.stop - rows.start, len(branches), count, hop, coefficients, half
        work = fade.new_empty(7 * half + 4 + coefficients + hop, _LANES)
        calls.append([*sizes, *tables, excitations[rows], mceps[rows], work, output[rows]])
    kernels.call_in_threads(kernel, calls)
    return output


def _log_response(order: int, alpha: float, bins: int) -> Tensor:
    """``(2 * bins, order + 1)``: from mel-cepstra to log amplitudes, and then phases."""
    angles = warped_angles(order, alpha, bins).T
    return torch.cat([angles.cos(), -angles.sin()]).contiguous()


def _fade(hop: int) -> Tensor:
    return 1 - torch.arange(-hop, hop, dtype=torch.float64, device="cpu").abs() / hop


def _twiddles(half: int) -> Tensor:
    angles = torch.linspace(0, -torch.pi, half + 1, dtype=torch.float64, device="cpu")
    return torch.stack([angles.cos(), angles.sin()], 1)


def _bit_reversal(half: int) -> Tensor:
    """``(half + 1,)``: where a transform of ``half`` points leaves each bin, modulo ``half``."""
    axes = half.bit_length() - 1
    places = torch.arange(half, device="cpu").view([2] * axes).permute(*reversed(range(axes)))
    return pad(places.flatten(), (0, 1))


def _response(level: Tensor, phase: Tensor) -> Tensor:
    gain = level.exp()
    return torch.complex(gain * phase.cos(), gain * phase.sin())


class _OverlapAdd(torch.autograd.Function):
    """Sum ``(B, T, N)`` frames, ``hop`` apart, into a whole number of hops."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.size, ctx.hop = inputs[0].shape[2], inputs[1]

    @staticmethod
    def forward(frames: Tensor, hop: int) -> Tensor:
        batch, count, _ = frames.shape
        parts = frames.split(hop, -1)
        total = frames.new_zeros(batch, count + len(parts) - 1, hop)
        for i, part in enumerate(parts):
            total[:, i : i + count, : part.shape[-1]].add_(part)
        return total.flatten(1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.unfold(1, ctx.size, ctx.hop), None
