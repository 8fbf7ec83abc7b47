"""What every operation does with a padded batch: masks, checks and working precision."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run with autocast off, on tensors widened to one type of at least 32 bits."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        tensors = [a for a in (*args, *kwargs.values()) if isinstance(a, Tensor)]
        double = any(tensor.dtype == torch.float64 for tensor in tensors)
        dtype = torch.float64 if double else torch.float32

        def widen(value: Any) -> Any:
            floating = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if floating else value

        with contextlib.ExitStack() as stack:
            if tensors and torch.amp.is_autocast_available(tensors[0].device.type):
                stack.enter_context(torch.autocast(tensors[0].device.type, enabled=False))
            return function(*map(widen, args), **{k: widen(v) for k, v in kwargs.items()})

    return wrapper


def resolve_lengths(lengths: Tensor | None, padded: Tensor, dim: int = 1) -> Tensor:
    """``(B,)`` lengths along ``dim`` of ``padded``, on its device. None means no padding."""
    batch, size = padded.shape[0], padded.shape[dim]
    if lengths is None:
        return torch.full((batch,), size, device=padded.device)
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,):
        raise ValueError(f"expected {batch} lengths, got shape {tuple(lengths.shape)}")
    # Reading the values from another device would stall it.
    if lengths.device.type == "cpu" and not all(0 <= n <= size for n in lengths.tolist()):
        raise ValueError(f"lengths must lie between 0 and {size}")
    return lengths.to(padded.device, torch.long)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """``(B, size)``, true before each of the ``(B,)`` lengths."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def frames_at(x: Tensor, index: Tensor) -> Tensor:
    """Frames ``index (B, U)`` of ``x (B, T, D)``, as ``(B, U, D)``."""
    return x.gather(1, index[..., None].expand(-1, -1, x.shape[-1]))


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is recording for any of the tensors."""
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
