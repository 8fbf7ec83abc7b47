"""The mel log spectrum approximation filter, applied exactly."""

from collections.abc import Iterator, Sequence
from itertools import starmap

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import as_number, check_axes, frames_at, length_mask, resolve_lengths
from vlbr_torch.ops.devices import constant
from vlbr_torch.ops.modes import eager, full_precision
from vlbr_torch.ops.warp import check_warping, warped_angles

#: Samples transformed at once: few enough to stay in a CPU's cache, or enough to fill a GPU.
_CPU_BLOCK, _DEVICE_BLOCK = 2**17, 2**24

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


@eager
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

    The minimum-phase response is evaluated by FFT, with no Padé approximation, so it is never
    unstable. Frame ``t`` holds at sample ``t * hop``. Between frames the two impulse responses are
    cross-faded linearly, and the last frame holds to the end.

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
    fade = 1 - torch.arange(-hop, hop, device=mcep.device, dtype=mcep.dtype).abs() / hop
    step = max(8, (_CPU_BLOCK if mcep.device.type == "cpu" else _DEVICE_BLOCK) // (batch * size))

    def spectra(excitation: Tensor, mcep: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        segments = pad(excitation, (hop, hop)).unfold(1, 2 * hop, hop)
        held = torch.cat([mcep, mcep[:, -1:]], 1)
        for segment, filters in zip(segments.split(step, 1), held.split(step, 1), strict=True):
            yield torch.fft.rfft(segment * fade, size), filters.contiguous() @ to_logs

    pieces, tail = [], None
    for pairs in zip(*starmap(spectra, branches), strict=True):
        filtered = _filtered(pairs)
        block = _OverlapAdd.apply(torch.fft.irfft(filtered, size), hop)
        if tail is not None:
            block = block + pad(tail, (0, block.shape[1] - tail.shape[1]))
        done = filtered.shape[1] * hop
        pieces.append(block[:, :done])
        tail = block[:, done:]
    return torch.cat(pieces, 1)[:, hop:].contiguous()


def _log_response(order: int, alpha: float, bins: int) -> Tensor:
    """``(order + 1, 2 * bins)``: from mel-cepstra to log amplitudes, and then phases."""
    angles = warped_angles(order, alpha, bins)
    return torch.cat([angles.cos(), -angles.sin()], 1)


def _filtered(pairs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of ``(B or 1, T, bins)`` spectra, each times its ``(B, T, 2 * bins)`` response."""
    plain = all(
        (spectra.dtype, logs.dtype) == (torch.complex64, torch.float32)
        and not (spectra.requires_grad or logs.requires_grad)
        for spectra, logs in pairs
    )
    spectra, logs = pairs[0]
    if plain and (kernel := kernels.find("mlsa", "add_filtered", logs)):
        (batch, count, _), bins = logs.shape, spectra.shape[2]
        total = spectra.new_zeros(batch, count, bins)
        for spectra, logs in pairs:
            kernel(batch * count, len(spectra) * count, bins, logs, spectra.contiguous(), total)
        return total
    first, *others = (spectra * _response(*logs.chunk(2, 2)) for spectra, logs in pairs)
    return sum(others, first)


def _response(level: Tensor, phase: Tensor) -> Tensor:
    gain = level.exp()
    return torch.complex(gain * phase.cos(), gain * phase.sin())


class _OverlapAdd(torch.autograd.Function):
    """Sum ``(B, T, N)`` frames, ``hop`` apart, into a whole number of hops."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, frames: Tensor, hop: int) -> Tensor:
        batch, count, size = frames.shape
        ctx.framing = size, hop  # type: ignore[attr-defined]
        parts = frames.split(hop, -1)
        total = frames.new_zeros(batch, count + len(parts) - 1, hop)
        for i, part in enumerate(parts):
            total[:, i : i + count, : part.shape[-1]].add_(part)
        return total.flatten(1)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient.unfold(1, *ctx.framing), None  # type: ignore[attr-defined]
