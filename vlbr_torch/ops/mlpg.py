"""Maximum-likelihood parameter generation."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from vlbr_torch.ops._batch import length_mask, resolve_lengths
from vlbr_torch.ops.banded import CyclicSolver, SequentialSolver
from vlbr_torch.ops.deltas import HTS_WINDOWS, Windows
from vlbr_torch.ops.modes import eager, full_precision, untracked

#: Trajectories for each thread from which the sequential solver, on one thread, is faster.
_SEQUENTIAL_FROM = 768
#: Frames up to which it is faster for any batch.
_SEQUENTIAL_UP_TO = 80

#: Values put into the equations at once on a CPU, so that they stay in its cache.
_CPU_BLOCK = 2**17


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
        wide = batch * size >= _SEQUENTIAL_FROM * torch.get_num_threads()
        method = "sequential" if mean.is_cpu and (wide or count <= _SEQUENTIAL_UP_TO) else "cyclic"
    if method not in ("sequential", "cyclic"):
        raise ValueError(f"method must be 'sequential' or 'cyclic', got {method!r}")
    solver = CyclicSolver if method == "cyclic" else SequentialSolver
    return _Generate.apply(mean, variance.expand_as(mean), mask, windows, solver)


def _by_window(x: Tensor, windows: Windows) -> Tensor:
    """``(B, T, parts * D)`` as a view ``(parts, T, B, D)``."""
    return x.unflatten(2, (1 + len(windows), -1)).permute(2, 1, 0, 3)


def _neighbours(x: Tensor) -> list[Tensor]:
    """The frames before, at and after each frame that has both neighbours."""
    return [x[:-2], x[1:-1], x[2:]]


def _fill(x: Tensor, absent: Tensor | None, value: float) -> Tensor:
    return x if absent is None else x.masked_fill_(absent, value)


class _Equations:
    """The normal equations, as a `System` over ``(T, B, D)``.

    The unknown is the departure from the static mean, so rounding errors scale with that departure
    and not with the mean, which for log F0 is a hundred times larger.
    """

    def __init__(
        self,
        mean: Tensor,
        variance: Tensor,
        windows: Windows,
        absent: Tensor | None,
        cut: Tensor | None,
    ) -> None:
        self.mean, self.variance = _by_window(mean, windows), _by_window(variance, windows)
        self.like, self.windows, self.absent, self.cut = self.mean[0], windows, absent, cut
        parts, count, batch, size = self.mean.shape
        self.step = min(count, max(8, _CPU_BLOCK // (batch * size))) if mean.is_cpu else count
        # A block's frames and two at each side. Each input is read once, time moving to the front.
        self.held = mean.new_empty(2, parts, self.step + 4, batch, size)

    def write(self, rows: slice, bands: Tensor, right: Tensor) -> None:
        count, size = len(self.like), len(right)
        read = slice(max(0, rows.start - 2), min(count, rows.stop + 2))
        start, stop = read.start - rows.start + 2, read.stop - rows.start + 2
        means, precisions = self.held[:, :, start:stop]
        means.copy_(self.mean[:, read])
        torch.reciprocal(self.variance[:, read], out=precisions)
        if self.absent is not None:
            precisions[0].masked_fill_(self.absent[read], 1)

        # Each dynamic mean becomes its pull on the trajectory: what the statics lack, weighted.
        values = _neighbours(means[0])
        for window, target in zip(self.windows, means[1:, 1:-1], strict=True):
            for tap, value in zip(window, values, strict=True):
                if tap:
                    target.sub_(value, alpha=tap)
        means[1:].mul_(precisions[1:])
        dynamic = self.held[:, 1:]
        if self.cut is not None:
            cut = self.cut[read.start : read.stop - 2]
            dynamic[:, :, start + 1 : stop - 1].masked_fill_(cut, 0)
        if read.start == 0:
            dynamic[:, :, : start + 1].zero_()
        if read.stop == count:
            dynamic[:, :, stop - 1 :].zero_()

        terms: list[list[tuple[float, Tensor]]] = [[(1, self.held[1, 0, 2 : size + 2])], [], [], []]
        for i in range(3):  # the windows whose tap i falls on these rows
            pulls, weights = dynamic.narrow(2, 3 - i, size)
            for window, pull, precision in zip(self.windows, pulls, weights, strict=True):
                terms[3].append((window[i], pull))
                for band, other in zip(terms, window[i:], strict=False):
                    band.append((window[i] * other, precision))
        for each, out in zip(terms, (*bands.unbind(1), right), strict=True):
            _weighted_sum(each, out)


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
    """The solve, with a second solve by the same factors for its gradient."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, mask: Tensor | None, windows: Windows, solver: Any
    ) -> Tensor:
        absent = cut = None
        if mask is not None:
            absent = ~mask.T[..., None]
            cut = absent[:-2] | absent[1:-1] | absent[2:]

        static = mean.chunk(1 + len(windows), -1)[0]
        result = mean.new_empty(static.shape)
        with untracked(mean):
            ctx.solver = solver(_Equations(mean, variance, windows, absent, cut))
        torch.add(static, ctx.solver.solution.transpose(0, 1), out=result)
        _fill(result.transpose(0, 1), absent, 0)
        ctx.windows, ctx.absent, ctx.cut = windows, absent, cut
        ctx.save_for_backward(mean, variance, result.clone() if ctx.needs_input_grad[1] else None)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        mean, variance, trajectory = ctx.saved_tensors
        right = gradient.transpose(0, 1)
        with untracked(mean):
            known = right if ctx.absent is None else right.masked_fill(ctx.absent, 0)
            adjoint = ctx.solver.solve(known)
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
