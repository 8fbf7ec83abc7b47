"""Maximum-likelihood parameter generation."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import check_floats, expanded, length_mask, resolve_lengths
from vlbr_torch.ops._dynamics import Gaussians
from vlbr_torch.ops._registry import Tensors, register
from vlbr_torch.ops.banded import solve_cyclically, solve_sequentially
from vlbr_torch.ops.deltas import HTS_WINDOWS, Windows, apply_window, checked_windows
from vlbr_torch.ops.devices import widest_float
from vlbr_torch.ops.modes import compilable, full_precision

#: The arguments that both operators start with.
_GAUSSIANS = (
    "Tensor mean, Tensor variance, Tensor? lengths, Tensor? mask, float[] taps, int[] reaches, "
    "str? method"
)


@compilable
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

    Maximises equation 5 of Tokuda et al. (1998), by solving ``Wᵀ Σ⁻¹ W c = Wᵀ Σ⁻¹ μ`` in time
    linear in T. A dynamic window that reaches past an utterance's edge or into a masked frame is
    ignored. It is solved in float64, since float32 rounds the statics away beside dynamics that
    are far surer.

    Args:
        mean: ``(B, T, 3D)``: statics, deltas, delta-deltas.
        variance: Positive, and the same shape or one that broadcasts to it.
        lengths: ``(B,)`` frames in each utterance.
        mask: ``(B, T)``, false where a frame has no value, as unvoiced frames have no F0.
        windows: The dynamic windows, each of three, five or another odd number of taps.
        method: The solver. By default, "sequential" where it has a kernel, or else "cyclic".

    Returns:
        ``(B, T, D)``, zero in padding and in masked frames.

    >>> mlpg(torch.tensor([2.0, 0.0, 0.0]).expand(1, 3, 3), torch.ones(3)).flatten()
    tensor([2., 2., 2.])
    """
    windows = checked_windows(windows)
    parts = 1 + len(windows)
    check_floats("mean", mean, f"B, T, {parts} * D")
    if mean.shape[-1] % parts:
        raise ValueError(f"mean must have the shape (B, T, {parts} * D), got {tuple(mean.shape)}")
    if method not in (None, "sequential", "cyclic"):
        raise ValueError(f"method must be 'sequential' or 'cyclic', got {method!r}")
    batch, count, size = mean.shape[0], mean.shape[1], mean.shape[2] // parts
    if variance.device != mean.device:
        raise ValueError(f"variance must be on {mean.device}, got {variance.device}")
    variance = expanded("variance", variance.to(mean.dtype), mean.shape)
    if mask is not None:
        if mask.dtype != torch.bool or mask.device != mean.device:
            raise ValueError(f"mask must be boolean and on {mean.device}")
        mask = expanded("mask", mask, (batch, count))
    if lengths is not None:
        lengths = resolve_lengths(lengths, mean)
    if mean.numel() == 0:
        return mean[..., :size].clone()
    taps = [tap for window in windows for tap in window]
    reaches = [len(window) // 2 for window in windows]
    return _generate(mean, variance, lengths, mask, taps, reaches, method)[0]


def _empty_trajectory(*arguments: Any) -> Tensors:
    gaussians = Gaussians(*arguments[:6])
    return (gaussians.mean.new_empty(gaussians.shape),)


def _empty_gradients(mean: Tensor, *others: Any) -> Tensors:
    with_variance = others[-1]
    shape = mean.shape if with_variance else (mean.shape[0], 0)
    return mean.new_empty(mean.shape), mean.new_empty(shape)


def _backward(
    arguments: Sequence[Any], kept: Tensors, needed: Sequence[bool], gradient: Tensor
) -> tuple[Tensor, Tensor | None]:
    by_mean, by_variance = _gradients(*arguments, gradient, needed[1])
    return by_mean, by_variance if needed[1] else None


@register(f"mlpg({_GAUSSIANS}) -> Tensor", _empty_trajectory, _backward)
def _generate(*arguments: Any) -> Tensors:
    gaussians, method = Gaussians(*arguments[:6]), arguments[6]
    (trajectory,) = _empty_trajectory(*arguments)
    has_kernel = method != "cyclic" and gaussians.fits_kernels()
    if has_kernel and (triton := kernels.find_triton("mlpg", gaussians.mean)):
        triton.fill_trajectory(gaussians, trajectory)
    elif has_kernel and (kernel := kernels.find("mlpg", "generate", gaussians.mean)):
        _run_in_c(kernel, gaussians, trajectory)
    else:
        _Equations(gaussians).fill_trajectory(method, trajectory)
    return (trajectory,)


@register(
    f"mlpg_gradients({_GAUSSIANS}, Tensor gradient, bool with_variance) -> (Tensor, Tensor)",
    _empty_gradients,
)
def _gradients(*arguments: Any) -> Tensors:
    """Those of the mean and, if it is asked for, of the variance. This solves again."""
    gaussians, (method, gradient, with_variance) = Gaussians(*arguments[:6]), arguments[6:]
    by_mean, by_variance = _empty_gradients(*arguments)
    results = by_mean, by_variance if with_variance else None
    has_kernel = method != "cyclic" and gaussians.fits_kernels()
    if has_kernel and (triton := kernels.find_triton("mlpg", gaussians.mean)):
        triton.fill_gradients(gaussians, gradient, *results)
    elif has_kernel and (kernel := kernels.find("mlpg", "backward", gaussians.mean)):
        _run_in_c(kernel, gaussians, gradient.contiguous(), *results)
    else:
        _Equations(gaussians).fill_gradients(method, gradient, *results)
    return by_mean, by_variance


def _run_in_c(kernel: kernels.Kernel, gaussians: Gaussians, *others: Tensor | None) -> None:
    """Call a function of ``mlpg.c`` with the arguments that both take, and then the ``others``."""
    mean, variance, lengths, mask, _, reaches = gaussians
    (batch, count, size), bands = gaussians.shape, 2 * gaussians.reach
    # Variances that utterances or frames share are not copied for each.
    shared = tuple(slice(None if step else 1) for step in variance.stride()[:2])
    variance = variance[shared].contiguous()
    strides = variance.expand_as(mean).stride()[:2]
    tensors = [None if x is None else x.contiguous() for x in (mean, lengths, mask)] + list(others)
    calls: list[list[Any]] = []
    for rows in kernels.rows_for_threads(batch, 5 * batch * count * size):
        terms = mean.new_empty(bands + 1, 2, 2, size, dtype=torch.float64)
        work = mean.new_empty(count + 2 * bands, bands + 3, size, dtype=torch.float64)
        sizes = rows.stop - rows.start, count, size, len(reaches), gaussians.reach
        variances = variance[rows] if len(variance) == batch else variance, *strides
        own = [None if x is None else x[rows] for x in tensors]
        calls.append([*sizes, *gaussians.tables(), terms, work, *variances, *own])
    kernels.call_in_threads(kernel, calls)


def _fill(x: Tensor, absent: Tensor | None, value: float) -> Tensor:
    return x if absent is None else x.masked_fill_(absent, value)


class _Window(NamedTuple):
    """A dynamic window, wherever it fits between the first frame and the last."""

    taps: Sequence[float]
    frames: slice  # on which it is centred
    ignored: Tensor | None  # (frames, B, 1): where it reaches into padding or a masked frame
    lack: Tensor  # (frames, B, D): what the static means lack of its mean


class _Equations:
    """The normal equations in PyTorch, in the widest type and with time as the first axis.

    The unknown is the departure from the static mean, so rounding errors scale with that departure
    and not with the mean, which for log F0 is a hundred times larger.
    """

    def __init__(self, gaussians: Gaussians) -> None:
        mean, variance, lengths, mask, _, _ = gaussians
        _, count, self.size = gaussians.shape
        wide, self.reach = widest_float(mean.device), gaussians.reach
        self.means = self.by_window(mean.to(wide))
        self.precisions = self.by_window(variance.to(wide)).reciprocal()
        if lengths is not None:
            inside = length_mask(lengths, count)
            mask = inside if mask is None else mask & inside
        self.absent = absent = None if mask is None else ~mask.T[..., None]

        self.windows: dict[int, _Window] = {}
        for part, taps in enumerate(gaussians.windows(), 1):
            if len(taps) <= count:
                frames = slice(len(taps) // 2, count - len(taps) // 2)
                lack = self.means[part, frames] - apply_window(taps, self.means[0], 0)
                ignored = None if absent is None else absent.unfold(0, len(taps), 1).any(-1)
                self.windows[part] = _Window(taps, frames, ignored, lack)

    def by_window(self, x: Tensor) -> Tensor:
        """``(B, T, (1 + W) * D)`` as a view ``(1 + W, T, B, D)``."""
        return x.unflatten(2, (-1, self.size)).permute(2, 1, 0, 3)

    def solve(self, method: str | None, gradient: Tensor | None = None) -> Tensor:
        """``(T, 1 or 2, B, D)``: the departures, and the adjoint of any ``(B, T, D)`` gradient."""
        count, *shape = self.means[0].shape
        bands = self.means.new_zeros(count, 2 * self.reach + 1, *shape)
        right = self.means.new_zeros(count, 1 if gradient is None else 2, *shape)
        _fill(bands[:, 0].copy_(self.precisions[0]), self.absent, 1)
        if gradient is not None:
            _fill(right[:, 1].copy_(gradient.transpose(0, 1)), self.absent, 0)
        for part, (taps, frames, ignored, lack) in self.windows.items():
            precision = _fill(self.precisions[part, frames], ignored, 0)
            pull = _fill(lack * precision, ignored, 0)
            for i, tap in enumerate(taps):
                rows = slice(i, i + len(pull))
                if tap:
                    right[rows, 0].add_(pull, alpha=tap)
                for k, other in enumerate(taps[i:]):
                    if tap * other:
                        bands[rows, k].add_(precision, alpha=tap * other)
        solve = solve_sequentially if method == "sequential" else solve_cyclically
        return solve(bands[:, :, None], right)

    def fill_trajectory(self, method: str | None, trajectory: Tensor) -> None:
        """Write the ``(B, T, D)`` trajectory."""
        solution = self.means[0] + self.solve(method)[:, 0]
        trajectory.copy_(_fill(solution, self.absent, 0).transpose(0, 1))

    def fill_gradients(
        self, method: str | None, gradient: Tensor, by_mean: Tensor, by_variance: Tensor | None
    ) -> None:
        """Write the gradients, which are shaped as the mean."""
        solution = self.solve(method, gradient)
        # Each part's excess over its mean, and then its adjoint.
        windowed = solution.new_zeros(len(self.means), *solution.shape)
        windowed[0] = solution
        precisions = torch.zeros_like(self.precisions)  # zero wherever a part does not count
        precisions[0] = _fill(self.precisions[0], self.absent, 0)
        for part, (taps, frames, ignored, lack) in self.windows.items():
            windowed[part, frames] = apply_window(taps, solution, 0)
            _fill(windowed[part, frames, 0].sub_(lack), ignored, 0)
            precisions[part, frames] = self.precisions[part, frames]
        excess, adjoint = windowed.unbind(2)
        self.by_window(by_mean).copy_(adjoint.mul_(precisions))
        if by_variance is not None:
            self.by_window(by_variance).copy_(excess.mul_(adjoint).mul_(precisions))
