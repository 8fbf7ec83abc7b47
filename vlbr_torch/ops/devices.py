"""Putting tensors on a device without making the host wait for it."""

from collections.abc import Callable, Hashable
from functools import lru_cache

import torch
from torch import Tensor

from vlbr_torch.ops.modes import outside_inference_mode


def upload(x: Tensor, device: torch.device) -> Tensor:
    """``x`` on ``device``. A plain ``to`` would wait for all the work that is queued there."""
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")  # mps may read it too late


def constant(like: Tensor, make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    """``make(*arguments)`` with the dtype and device of ``like``. It is kept: do not alter it."""
    return _constant(like.dtype, like.device, make, *arguments)


@outside_inference_mode
@lru_cache(maxsize=64)
def _constant(
    dtype: torch.dtype, device: torch.device, make: Callable[..., Tensor], *arguments: Hashable
) -> Tensor:
    return make(*arguments).to(dtype).to(device)


def widest_float(device: torch.device) -> torch.dtype:
    """The type for sums that cancel: float64, except on Apple's ``mps``."""
    return torch.float32 if device.type == "mps" else torch.float64


def has_float64(device: torch.device) -> bool:
    """False for Apple's ``mps``."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True
