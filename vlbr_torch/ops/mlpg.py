"""Maximum-likelihood parameter generation."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from vlbr_torch.ops._batch import full_precision, length_mask, resolve_lengths
from vlbr_torch.ops.banded import CyclicSolver, SequentialSolver
from vlbr_torch.ops.deltas import HTS_WINDOWS, Windows, apply_window

#: With fewer trajectories than this, a CPU spends longer calling operators than running them.
_SEQUENTIAL_FROM = 2048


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
    that reaches past an utterance's edge or into a masked frame is ignored.

    Args:
        mean: ``(B, T, 3D)``: statics, deltas, delta-deltas.
        variance: Positive, and the same shape or one that broadcasts to it.
        lengths: ``(B,)`` frames in each utterance.
        mask: ``(B, T)``, false where a frame has no value, as unvoiced frames have no F0.
        windows: The dynamic windows, of three taps each.
        method: The solver. By default, whichever suits the device and the batch.

    Returns:
        ``(B, T, D)``, zero in padding and in masked frames.

    >>> mlpg(torch.tensor([2.0, 0.0, 0.0]).expand(1, 3, 3), torch.ones(3)).flatten()
    tensor([2., 2., 2.])
    """
    parts = 1 + len(windows)
    if mean.dim() != 3 or mean.shape[-1] % parts:
        raise ValueError(f"expected (batch, frames, {parts} * D), got {tuple(mean.shape)}")
    batch, count, size = mean.shape[0], mean.shape[1], mean.shape[2] // parts
    if mean.numel() == 0:
        return mean[..., :size].clone()
    if lengths is not None:
        inside = length_mask(resolve_lengths(lengths, mean), count)
        mask = inside if mask is None else mask & inside
    if method is None:
        wide = mean.device.type == "cpu" and batch * size >= _SEQUENTIAL_FROM
        method = "sequential" if wide else "cyclic"
    if method not in ("sequential", "cyclic"):
        raise ValueError(f"method must be 'sequential' or 'cyclic', got {method!r}")
    solver = CyclicSolver if method == "cyclic" else SequentialSolver
    return _Generate.apply(mean, variance.expand_as(mean), mask, windows, solver)


def _time_first(x: Tensor, parts: int) -> tuple[Tensor, ...]:
    """Views of ``(B, T, parts * D)`` as ``parts`` tensors ``(T, B, D)``."""
    return x.transpose(0, 1).chunk(parts, -1)


def _neighbours(x: Tensor) -> list[Tensor]:
    """The frames before, at and after each frame that has both neighbours."""
    return [x[:-2], x[1:-1], x[2:]]


def _fill(x: Tensor, absent: Tensor | None, value: float) -> Tensor:
    return x if absent is None else x.masked_fill_(absent, value)


class _Generate(torch.autograd.Function):
    """The solve, with a second solve by the same factors for its gradient."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, mask: Tensor | None, windows: Windows, solver: Any
    ) -> Tensor:
        means, variances = (_time_first(x, 1 + len(windows)) for x in (mean, variance))
        absent = cut = None
        if mask is not None:
            absent = ~mask.T[..., None]
            cut = absent[:-2] | absent[1:-1] | absent[2:]

        # The unknown is the departure from the static mean, so rounding errors scale with that
        # departure and not with the mean, which for log F0 is a hundred times larger.
        static = _fill(means[0].clone(memory_format=torch.contiguous_format), absent, 0)
        bands, right = static.new_zeros(3, *static.shape), torch.zeros_like(static)
        _fill(torch.reciprocal(variances[0], out=bands[0]), absent, 1)
        precision = torch.empty_like(static[1:-1])
        for window, target, spread in zip(windows, means[1:], variances[1:], strict=True):
            _fill(torch.reciprocal(spread[1:-1], out=precision), cut, 0)
            excess = apply_window(window, _neighbours(static)).sub_(target[1:-1])
            _fill(excess.mul_(precision), cut, 0)
            for i, tap in enumerate(window):
                if tap:
                    _neighbours(right)[i].sub_(excess, alpha=tap)
                for k, other in enumerate(window[i:]):
                    if tap and other:
                        _neighbours(bands[k])[i].add_(precision, alpha=tap * other)

        ctx.solver, ctx.windows, ctx.absent, ctx.cut = solver(bands), windows, absent, cut
        result = mean.new_empty(static.transpose(0, 1).shape)
        torch.add(static, ctx.solver.solve(right), out=result.transpose(0, 1))
        ctx.save_for_backward(mean, variance, static.copy_(result.transpose(0, 1)))
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        mean, variance, trajectory = ctx.saved_tensors
        right = gradient.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        adjoint = ctx.solver.solve(_fill(right, ctx.absent, 0))
        by_mean, by_variance = mean.new_zeros(mean.shape), mean.new_zeros(mean.shape)
        views = [
            _time_first(x, 1 + len(ctx.windows)) for x in (mean, variance, by_mean, by_variance)
        ]
        for k, part in enumerate(zip(*views, strict=True)):
            pull, value, absent = adjoint, trajectory, ctx.absent
            if k:
                part, absent = tuple(x[1:-1] for x in part), ctx.cut
                pull = apply_window(ctx.windows[k - 1], _neighbours(adjoint))
                value = apply_window(ctx.windows[k - 1], _neighbours(trajectory))
            target, spread, to_mean, to_variance = part
            pull = _fill(pull / spread, absent, 0)
            to_mean.copy_(pull)
            if ctx.needs_input_grad[1]:
                to_variance.copy_(_fill((value - target).mul_(pull).div_(spread), absent, 0))
        return by_mean, by_variance, None, None, None
