"""State likelihoods under diagonal Gaussians and their mixtures."""

import math

import torch
from torch import Tensor

from vlbr_torch.ops._batch import (
    check_axes,
    expanded,
    is_readable,
    is_transformed,
    length_mask,
    resolve_lengths,
)
from vlbr_torch.ops._scan import finite, log_sum
from vlbr_torch.ops.devices import widest_float
from vlbr_torch.ops.modes import full_precision

#: Nats: the most rounding error that is accepted for the sake of speed.
_TOLERANCE = 4e-3


def _check_fit(x: Tensor, mean: Tensor, state_axes: int, lengths: Tensor | None) -> None:
    """Frames and states must have the same dimensions, and batch axes that broadcast."""
    check_axes("x", x, "..., T, D" if lengths is None else "B, T, D")
    frames, states = x.shape[:-2], mean.shape[: -1 - state_axes]
    pairs = zip(reversed(frames), reversed(states), strict=False)
    clash = any(a != b and a != 1 and b != 1 for a, b in pairs)
    if clash or mean.shape[-1] != x.shape[-1] or (lengths is not None and len(states) > 1):
        raise ValueError(f"mean must fit x, got {tuple(mean.shape)} and {tuple(x.shape)}")


def _zero_padding(x: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return x
    return x.where(length_mask(resolve_lengths(lengths, x), x.shape[1])[..., None], 0)


def _centre(mean: Tensor, variance: Tensor) -> Tensor:
    """The ``(..., 1, D)`` point that the states lie closest to, in their standard deviations."""
    precision = variance.detach().reciprocal()
    return (mean.detach() * precision).sum(-2, keepdim=True) / precision.sum(-2, keepdim=True)


def _by_product(x: Tensor, mean: Tensor, variance: Tensor, constant: Tensor) -> Tensor:
    """Expanding the square makes one matrix product. Centring first limits the cancellation."""
    centre, precision = _centre(mean, variance), variance.reciprocal()
    x, mean = x - centre, mean - centre
    weights = torch.cat([-0.5 * precision, mean * precision], -1)
    products = torch.cat([x.square(), x], -1) @ weights.mT
    offsets = (constant - 0.5 * (mean.square() * precision).sum(-1)).unsqueeze(-2)
    return products + offsets if is_transformed() else products.add_(offsets)


def _by_differences(x: Tensor, mean: Tensor, variance: Tensor, constant: Tensor) -> Tensor:
    """Nothing cancels here, but each dimension takes a pass over the result."""
    total = constant.unsqueeze(-2)
    for d in range(x.shape[-1]):
        difference = x[..., :, None, d] - mean[..., None, :, d]
        total = total - 0.5 * difference.square() / variance[..., None, :, d]
    return total


def _cancelling_size(mean: Tensor, variance: Tensor) -> float:
    """The size of the terms that cancel in `_by_product`, or NaN if it cannot be read."""
    if not is_readable(mean) or mean.numel() == 0:
        return math.nan
    squares = (mean.detach() - _centre(mean, variance)).square() / variance.detach()
    return float(squares.sum(-1).max())


def _weighted_densities(
    x: Tensor, mean: Tensor, variance: Tensor, log_weight: Tensor | float
) -> Tensor:
    """``(..., T, S)``, in the fastest way that is precise enough for these states."""
    constant = log_weight - 0.5 * (2 * math.pi * variance).log().sum(-1)
    size = _cancelling_size(mean, variance)
    if size * torch.finfo(mean.dtype).eps <= _TOLERANCE:
        return _by_product(x, mean, variance, constant)
    if size * torch.finfo(torch.float64).eps > _TOLERANCE:
        return _by_differences(x, mean, variance, constant)
    wide = widest_float(x.device)
    return _by_product(x.to(wide), mean.to(wide), variance.to(wide), constant).to(constant.dtype)


@full_precision
def gaussian_log_likelihood(
    x: Tensor, mean: Tensor, variance: Tensor, lengths: Tensor | None = None
) -> Tensor:
    """Log density of each frame under each state.

    Args:
        x: ``(..., T, D)`` frames.
        mean: ``(S, D)``, or ``(..., S, D)`` to give each utterance its own states.
        variance: Positive, shaped as ``mean``.
        lengths: ``(B,)``, for ``x`` of shape ``(B, T, D)``. Padding comes out as zero.

    Returns:
        ``(..., T, S)``.

    >>> gaussian_log_likelihood(torch.zeros(1, 1), torch.zeros(1, 1), torch.ones(1, 1))
    tensor([[-0.9189]])
    """
    check_axes("mean", mean, "..., S, D")
    _check_fit(x, mean, 1, lengths)
    x, variance = _zero_padding(x, lengths), expanded("variance", variance, mean.shape)
    return _zero_padding(_weighted_densities(x, mean, variance, 0.0), lengths)


@full_precision
def mixture_log_likelihood(
    x: Tensor, log_weight: Tensor, mean: Tensor, variance: Tensor, lengths: Tensor | None = None
) -> Tensor:
    """Log density of each frame under each state's mixture of K Gaussians.

    Args:
        x: ``(..., T, D)`` frames.
        log_weight: ``(S, K)`` or ``(..., S, K)``. A component that is not in use has ``-inf``.
        mean: ``(S, K, D)`` or ``(..., S, K, D)``.
        variance: Positive, shaped as ``mean``.
        lengths: ``(B,)``, for ``x`` of shape ``(B, T, D)``. Padding comes out as zero.

    Returns:
        ``(..., T, S)``.
    """
    check_axes("mean", mean, "..., S, K > 0, D")
    _check_fit(x, mean, 2, lengths)
    variance = expanded("variance", variance, mean.shape)
    # Utterances that share their Gaussians may still weigh them in their own ways.
    empty, _ = torch.broadcast_tensors(x[..., :0, :0], mean[..., :0, 0, :0])
    batch = empty.shape[:-2] if log_weight.dim() > 2 else ()
    log_weight = expanded("log_weight", log_weight, (*batch, *mean.shape[-3:-1]))
    # Components lead, so that the sum over them runs along whole rows of states.
    mean, variance = (p.transpose(-3, -2).flatten(-3, -2) for p in (mean, variance))
    x = _zero_padding(x, lengths)
    densities = _weighted_densities(x, mean, variance, finite(log_weight).mT.flatten(-2))
    return _zero_padding(log_sum(densities.unflatten(-1, log_weight.mT.shape[-2:]), -2), lengths)
