"""MLPG in Triton, by LDLᵀ in float64. ``../mlpg.py`` has the equations.

A lane is one dimension of one utterance. Elimination holds the corner of the matrix that is still
changing, as a tile with a slot for each frame: frame t has slot ``t % SLOTS``. So nothing is ever
shifted, and a frame that has been eliminated leaves its slot to a later one.
"""

# Triton reads annotations as its own types, so the kernels have none but `tl.constexpr`.
# mypy: allow-untyped-defs

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._dynamics import Gaussians

#: Lanes that a warp solves, and values whose gradients a program finds.
_LANES, _CELLS = 8, 128

#: Sizes differ from batch to batch. Triton would compile again for those that are 1 or 16n.
_SIZES = ["B", "T", "D"]


def fill_trajectory(gaussians: Gaussians, trajectory: Tensor) -> None:
    """Write the contiguous ``(B, T, D)`` trajectory."""
    _run_solve(gaussians, None, trajectory, None)


def fill_gradients(
    gaussians: Gaussians, gradient: Tensor, by_mean: Tensor, by_variance: Tensor | None
) -> None:
    """Write the gradients, which are contiguous and shaped as the mean."""
    solutions = gradient.new_empty(*gaussians.shape, 2, dtype=torch.float64)
    _run_solve(gaussians, gradient.contiguous(), None, solutions)
    programs = triton.cdiv(gradient.numel(), _CELLS)
    _launch(_gradients, programs, gaussians, solutions, by_mean, by_variance, LANES=_CELLS)


def _run_solve(gaussians: Gaussians, *tensors: Tensor | None) -> None:
    batch, count, size = gaussians.shape
    rows = gaussians.mean.new_empty(count, batch * size, _slots(gaussians) + 2, dtype=torch.float64)
    programs = triton.cdiv(batch * size, _LANES)
    _launch(_solve, programs, gaussians, rows, *tensors, LANES=_LANES, num_warps=1)


def _slots(gaussians: Gaussians) -> int:
    return triton.next_power_of_2(2 * gaussians.reach + 1)


def _launch(
    kernel: Any, programs: int, gaussians: Gaussians, *tensors: Tensor | None, **options: int
) -> None:
    """Run a kernel on the arguments that both take, and then the ``tensors``."""
    mean, variance, lengths, mask, _, reaches = gaussians
    lengths = None if lengths is None else lengths.contiguous()
    strides = mean.stride(), variance.stride(), (0, 0) if mask is None else mask.stride()
    shared = mean, variance, lengths, mask, *strides, *gaussians.tables(), *gaussians.shape
    options |= {"W": len(reaches), "R": gaussians.reach, "SLOTS": _slots(gaussians)}
    kernels.launch(kernel, programs, *shared, *tensors, **options)


@triton.jit
def _length(lengths, b, T, B):
    """Each lane's frames, or 0 for a lane beyond the batch."""
    if lengths is not None:
        T = tl.load(lengths + b, b < B, 0)
    return tl.where(b < B, T, 0)


@triton.jit
def _is_present(mask, strides, b, frame, length):
    present = (frame >= 0) & (frame < length)
    if mask is not None:
        present &= tl.load(mask + b * strides[0] + frame * strides[1], present, 0) != 0
    return present


@triton.jit
def _load(values, strides, b, frame, column, present, FILL: tl.constexpr):
    addresses = values + b * strides[0] + frame * strides[1] + column * strides[2]
    return tl.load(addresses, present, FILL).to(tl.float64)


@triton.jit
def _window(all_taps, reaches, w, place, present, R: tl.constexpr):
    """Window w's taps at each ``place`` from its centre, and whether it counts in each lane."""
    under = tl.abs(place) <= tl.load(reaches + w)
    taps = tl.load(all_taps + w * (2 * R + 1) + R + place, under, 0)
    return taps, tl.min(tl.where(under & ~present, 0, 1), 1, keep_dims=True) > 0


@triton.jit
def _weighted(taps, x):
    """Each lane's sum. A frame that has no tap may hold anything."""
    return tl.sum(tl.where(taps != 0, taps * x, 0.0), 1, keep_dims=True)


@triton.jit
def _pick(x, is_own):
    """Each lane's value in one slot."""
    return tl.sum(tl.where(is_own, x, 0.0), 1, keep_dims=True)


@triton.jit(do_not_specialize=_SIZES)
def _solve(
    means, variances, lengths, mask, mean_strides, variance_strides, mask_strides,
    all_taps, reaches, B, T, D,
    rows, gradients, trajectories, solutions,
    W: tl.constexpr, R: tl.constexpr, SLOTS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Write the trajectories or, given gradients, the ``(B, T, D, 2)`` departures and adjoints.

    ``rows`` is room for each frame's column of L, and its two right-hand sides over its pivot.
    """
    lane = (tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES))[:, None]
    b, d, slot = lane // D, lane % D, tl.arange(0, SLOTS)[None, :]
    length = _length(lengths, b, T, B)
    matrix = tl.zeros((LANES, SLOTS, SLOTS), tl.float64)
    right, other_right = tl.zeros((LANES, SLOTS), tl.float64), tl.zeros((LANES, SLOTS), tl.float64)

    # Add the windows that are centred R frames ahead, which are the last to touch frame t.
    t = tl.full((), -R, tl.int64)
    while t < T:
        ahead = (slot - t) & (SLOTS - 1)
        present = _is_present(mask, mask_strides, b, t + ahead, length)
        statics = _load(means, mean_strides, b, t + ahead, d, present, 0.0)
        for w in tl.static_range(W):
            taps, counts = _window(all_taps, reaches, w, ahead - R, present, R)
            column = (1 + w) * D + d
            variance = _load(variances, variance_strides, b, t + R, column, counts, 1.0)
            lack = _load(means, mean_strides, b, t + R, column, counts, 0.0) - _weighted(
                taps, statics
            )
            weighed = tl.where(counts, 1 / variance, 0.0) * taps
            matrix += weighed[:, :, None] * taps[:, None, :]
            right += weighed * tl.where(counts, lack, 0.0)

        is_own, is_here = ahead == 0, _is_present(mask, mask_strides, b, t, length)
        row = tl.sum(tl.where(is_own[:, None, :], matrix, 0.0), 2)
        static_precision = 1 / _load(variances, variance_strides, b, t, d, is_here, 1.0)
        inverse = 1 / (_pick(row, is_own) + static_precision)
        ratios = row * inverse
        matrix -= ratios[:, :, None] * row[:, None, :]
        matrix = tl.where(is_own[:, :, None] | is_own[:, None, :], 0.0, matrix)

        stored, is_stored = rows + (t * B * D + lane) * (SLOTS + 2), (t >= 0) & (b < B)
        tl.store(stored + slot, tl.where(is_own, 0.0, ratios), is_stored)
        own = _pick(right, is_own)
        right = tl.where(is_own, 0.0, right - ratios * own)
        tl.store(stored + SLOTS, own * inverse, is_stored)
        if gradients is not None:
            own = _pick(other_right, is_own) + tl.load(gradients + (b * T + t) * D + d, is_here, 0)
            other_right = tl.where(is_own, 0.0, other_right - ratios * own)
            tl.store(stored + SLOTS + 1, own * inverse, is_stored)
        t += 1

    tl.debug_barrier()  # the rows may be read by other threads than wrote them
    x, adjoint = tl.zeros((LANES, SLOTS), tl.float64), tl.zeros((LANES, SLOTS), tl.float64)
    while t > 0:
        t -= 1
        is_own, cell = slot == (t & (SLOTS - 1)), (b * T + t) * D + d
        stored = rows + (t * B * D + lane) * (SLOTS + 2)
        ratios = tl.load(stored + slot, b < B, 0)
        own = tl.load(stored + SLOTS, b < B, 0) - _weighted(ratios, x)
        x = tl.where(is_own, own, x)
        if gradients is not None:
            tl.store(solutions + 2 * cell, own, b < B)
            own = tl.load(stored + SLOTS + 1, b < B, 0) - _weighted(ratios, adjoint)
            adjoint = tl.where(is_own, own, adjoint)
            tl.store(solutions + 2 * cell + 1, own, b < B)
        else:
            is_here = _is_present(mask, mask_strides, b, t, length)
            static = _load(means, mean_strides, b, t, d, is_here, 0.0)
            tl.store(trajectories + cell, tl.where(is_here, static + own, 0.0), b < B)


@triton.jit(do_not_specialize=_SIZES)
def _gradients(
    means, variances, lengths, mask, mean_strides, variance_strides, mask_strides,
    all_taps, reaches, B, T, D,
    solutions, by_means, by_variances,
    W: tl.constexpr, R: tl.constexpr, SLOTS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """A lane is one value of a trajectory here, and the slots hold the frames round it."""
    cell = (tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES))[:, None]
    b, t, d, place = cell // D // T, cell // D % T, cell % D, tl.arange(0, SLOTS)[None, :] - R
    present = _is_present(mask, mask_strides, b, t + place, _length(lengths, b, T, B))
    statics = _load(means, mean_strides, b, t + place, d, present, 0.0)
    departures = tl.load(solutions + 2 * (cell + place * D), present, 0)
    adjoints = tl.load(solutions + 2 * (cell + place * D) + 1, present, 0)
    for part in tl.static_range(1 + W):
        if part == 0:
            taps = (place == 0).to(tl.float64)
            counts = _weighted(taps, present.to(tl.float64)) > 0
        else:
            taps, counts = _window(all_taps, reaches, part - 1, place, present, R)
        variance = _load(variances, variance_strides, b, t, part * D + d, counts, 1.0)
        by_mean = tl.where(counts, _weighted(taps, adjoints) / variance, 0.0)
        at = ((b * T + t) * (1 + W) + part) * D + d
        tl.store(by_means + at, by_mean, b < B)
        if by_variances is not None:
            lack = _load(means, mean_strides, b, t, part * D + d, counts, 0.0) - _weighted(
                taps, statics
            )
            by_variance = (_weighted(taps, departures) - lack) * by_mean / variance
            tl.store(by_variances + at, tl.where(counts, by_variance, 0.0), b < B)
