"""Maximum-likelihood parameter generation."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import expanded, length_mask, resolve_lengths
from vlbr_torch.ops.banded import CyclicSolver, SequentialSolver
from vlbr_torch.ops.deltas import HTS_WINDOWS, Windows, checked_windows
from vlbr_torch.ops.devices import widest_float
from vlbr_torch.ops.modes import eager, full_precision


@eager
@full_precision
def mlpg(
    mean: Tensor,
    variance: Tensor,
    lengths: Tensor | None = None,
    *,
    mask: Tensor | None = None,
    windows: Windows = HTS_WINDOWS,
    method: Literal["sequential", "cyclic"] | None = None,
) -> Tensor:
    """The most likely trajectory, given Gaussians over its values and its dynamics.

    Solves ``Wᵀ Σ⁻¹ W c = Wᵀ Σ⁻¹ μ`` (Tokuda et al. 1998) in time linear in T. A dynamic window
    that reaches past an utterance's edge or into a masked frame is ignored. It is solved in
    float64, since float32 rounds the statics away beside dynamics that are far surer.

    Args:
        mean: ``(B, T, 3D)``: statics, deltas, delta-deltas.
        variance: Positive, and the same shape or one that broadcasts to it.
        lengths: ``(B,)`` frames in each utterance.
        mask: ``(B, T)``, false where a frame has no value, as unvoiced frames have no F0.
        windows: The dynamic windows, of three taps each.
        method: The solver. By default, "sequential" where it runs in C, and otherwise "cyclic".

    Returns:
        ``(B, T, D)``, zero in padding and in masked frames.

    >>> mlpg(torch.tensor([2.0, 0.0, 0.0]).expand(1, 3, 3), torch.ones(3)).flatten()
    tensor([2., 2., 2.])
    """
    windows = checked_windows(windows)
    parts = 1 + len(windows)
    if mean.dim() != 3 or mean.shape[-1] % parts:
        raise ValueError(f"mean must have the shape (B, T, {parts} * D), got {tuple(mean.shape)}")
    if not mean.is_floating_point():
        raise ValueError(f"mean must be of a floating-point type, got {mean.dtype}")
    if method not in (None, "sequential", "cyclic"):
        raise ValueError(f"method must be 'sequential' or 'cyclic', got {method!r}")
    batch, count, size = mean.shape[0], mean.shape[1], mean.shape[2] // parts
    variance = expanded("variance", variance.to(mean.dtype), mean.shape)
    if mask is not None:
        if mask.dtype != torch.bool or mask.device != mean.device:
            raise ValueError(f"mask must be boolean and on {mean.device}")
        mask = expanded("mask", mask, (batch, count))
    if lengths is not None:
        inside = length_mask(resolve_lengths(lengths, mean), count)
        mask = inside if mask is None else mask & inside
    if mean.numel() == 0:
        return mean[..., :size].clone()
    if method != "cyclic" and variance.is_cpu and kernels.find("mlpg", "generate", mean):
        return _GenerateInC.apply(mean, variance, mask, windows)
    wide = widest_float(mean.device)
    return _Generate.apply(mean.to(wide), variance.to(wide), mask, windows, method).to(mean.dtype)


class _GenerateInC(torch.autograd.Function):
    """Both directions by ``kernels/mlpg.c``, which widens each value as it reads it."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, mask: Tensor | None, windows: Windows
    ) -> Tensor:
        result = mean.new_empty(*mean.shape[:2], mean.shape[2] // (1 + len(windows)))
        _run_kernel("generate", mean, variance, mask, windows, result)
        ctx.windows = windows
        ctx.save_for_backward(mean, variance, mask)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        mean, variance, mask = ctx.saved_tensors
        by_mean = mean.new_empty(mean.shape)
        by_variance = mean.new_empty(mean.shape) if ctx.needs_input_grad[1] else None
        gradients = gradient.contiguous(), by_mean, by_variance
        _run_kernel("backward", mean, variance, mask, ctx.windows, *gradients)
        return by_mean, by_variance, None, None


def _run_kernel(
    name: str,
    mean: Tensor,
    variance: Tensor,
    mask: Tensor | None,
    windows: Windows,
    *others: Tensor | None,
) -> None:
    """Call a function of ``mlpg.c`` with the arguments that both take, and then the ``others``."""
    kernel = kernels.find("mlpg", name, mean)
    assert kernel
    batch, count, size = mean.shape[0], mean.shape[1], mean.shape[2] // (1 + len(windows))
    # Variances that utterances or frames share are not copied for each.
    shared = tuple(slice(None if step else 1) for step in variance.stride()[:2])
    variance = variance[shared].contiguous()
    gaussians = mean.contiguous(), variance, *variance.expand_as(mean).stride()[:2]
    taps = mean.new_tensor(windows, dtype=torch.float64)
    work = mean.new_empty(5, count + 2, size, dtype=torch.float64)
    mask = None if mask is None else mask.contiguous()
    kernel(batch, count, size, len(windows), taps, *gaussians, mask, work, *others)


def _by_window(x: Tensor, windows: Windows) -> Tensor:
    """``(B, T, parts * D)`` as a view ``(parts, T, B, D)``."""
    return x.unflatten(2, (1 + len(windows), -1)).permute(2, 1, 0, 3)


def _neighbours(x: Tensor) -> list[Tensor]:
    """The frames before, at and after each frame that has both neighbours."""
    return [x[:-2], x[1:-1], x[2:]]


def _fill(x: Tensor, absent: Tensor | None, value: float) -> Tensor:
    return x if absent is None else x.masked_fill_(absent, value)


def _equations(
    mean: Tensor, variance: Tensor, windows: Windows, absent: Tensor | None, cut: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The ``(T, 3, B, D)`` bands and the ``(T, B, D)`` right-hand side of the normal equations.

    The unknown is the departure from the static mean, so rounding errors scale with that departure
    and not with the mean, which for log F0 is a hundred times larger.
    """
    means, precisions = _by_window(mean, windows), _by_window(variance, windows).reciprocal()
    count, *shape = means[0].shape
    bands, right = mean.new_zeros(count, 3, *shape), mean.new_zeros(count, *shape)
    bands[:, 0] = _fill(precisions[0], absent, 1)
    for window, target, precision in zip(windows, means[1:], precisions[1:], strict=True):
        # What the statics lack of a dynamic mean pulls on the trajectory.
        lack = target[1:-1]
        for tap, value in zip(window, _neighbours(means[0]), strict=True):
            lack = lack.sub(value, alpha=tap) if tap else lack
        pull, precision = _fill(lack * precision[1:-1], cut, 0), _fill(precision[1:-1], cut, 0)
        for i, rows in enumerate(zip(_neighbours(bands), _neighbours(right), strict=True)):
            rows[1].add_(pull, alpha=window[i])
            for k, other in enumerate(window[i:]):
                rows[0][:, k].add_(precision, alpha=window[i] * other)
    return bands, right


def _weighted_sum(terms: Sequence[tuple[float, Tensor]], out: Tensor) -> None:
    """``out = Σ weight · x`` in the fewest passes: a weight of 1 needs none of its own."""
    terms = sorted((term for term in terms if term[0]), key=lambda term: term[0] != 1)
    if not terms:
        out.zero_()
        return
    (weight, total), *others = terms
    if weight != 1 or not others:
        total = torch.mul(total, weight, out=out)
    for weight, x in others:
        total = torch.add(total, x, alpha=weight, out=out)


class _Generate(torch.autograd.Function):
    """The solve in PyTorch, with a second solve by the same factors for its gradient."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, mask: Tensor | None, windows: Windows, method: Any
    ) -> Tensor:
        absent = cut = None
        if mask is not None:
            absent = ~mask.T[..., None]
            cut = absent[:-2] | absent[1:-1] | absent[2:]

        bands, right = _equations(mean, variance, windows, absent, cut)
        ctx.solve = (SequentialSolver if method == "sequential" else CyclicSolver)(bands).solve
        static = mean.chunk(1 + len(windows), -1)[0]
        result = mean.new_empty(static.shape)
        torch.add(static, ctx.solve(right).transpose(0, 1), out=result)
        _fill(result.transpose(0, 1), absent, 0)
        ctx.windows, ctx.absent, ctx.cut = windows, absent, cut
        ctx.save_for_backward(mean, variance, result.clone() if ctx.needs_input_grad[1] else None)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        mean, variance, trajectory = ctx.saved_tensors
        right = gradient.transpose(0, 1)
        adjoint = ctx.solve(right if ctx.absent is None else right.masked_fill(ctx.absent, 0))
        batch, count, size = gradient.shape
        windowed = mean.new_empty(1 + len(ctx.windows), batch, count, size).transpose(1, 2)

        def through_windows(x: Tensor) -> Tensor:
            """``W x``, from ``(T, B, D)`` to ``(parts, T, B, D)``, but for the two edges."""
            values = _neighbours(windowed[0].copy_(x))
            for window, part in zip(ctx.windows, windowed[1:, 1:-1], strict=True):
                _weighted_sum(list(zip(window, values, strict=True)), part)
            return windowed

        def without_ignored(x: Tensor) -> Tensor:
            parts = _by_window(x, ctx.windows)
            _fill(parts[0], ctx.absent, 0)
            _fill(parts[1:, 1:-1], ctx.cut, 0)
            parts[1:, :: max(1, count - 1)].zero_()
            return x

        by_mean, by_variance = mean.new_empty(mean.shape), None
        spread = _by_window(variance, ctx.windows)
        torch.div(through_windows(adjoint), spread, out=_by_window(by_mean, ctx.windows))
        if trajectory is not None:
            by_variance = torch.empty_like(by_mean)
            reached = through_windows(trajectory.transpose(0, 1))
            torch.sub(
                reached, _by_window(mean, ctx.windows), out=_by_window(by_variance, ctx.windows)
            )
            without_ignored(by_variance.mul_(by_mean).div_(variance))
        return without_ignored(by_mean), by_variance, None, None, None
