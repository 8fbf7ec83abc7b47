"""Putting tensors on a device without making the host wait for it."""

from collections.abc import Callable, Hashable
from functools import lru_cache

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from vlbr_torch.ops.modes import outside_inference_mode


def upload(x: Tensor, device: torch.device) -> Tensor:
    """``x`` on ``device``. A plain ``to`` would wait for all the work that is queued there."""
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")  # mps may read it too late


def constant(like: Tensor, make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    """``make(*arguments)`` with the dtype and device of ``like``. It is kept: do not alter it."""
    if not torch.compiler.is_compiling():
        return _cached_constant(like.dtype, like.device, make, *arguments)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    # A graph is specialised on these, where it would otherwise keep them as symbols.
    fixed = [guard_scalar(x) if isinstance(x, (int, float, torch.SymInt)) else x for x in arguments]
    return _graph_constant(like.dtype, like.device, make, *fixed)[0]


@outside_inference_mode
@lru_cache(maxsize=64)
def _cached_constant(
    dtype: torch.dtype, device: torch.device, make: Callable[..., Tensor], *arguments: Hashable
) -> Tensor:
    with torch._C._DisableFuncTorch():  # or a transform would wrap it, and refuse random numbers
        return make(*arguments).to(dtype).to(device)


def _graph_constant(
    dtype: torch.dtype, device: torch.device, make: Callable[..., Tensor], *arguments: Hashable
) -> tuple[Tensor]:
    """The compiler takes the shape of a parameter as fixed, and gives each tuple its own name."""
    with _disable_current_modes():  # or `torch.export` would fill the cache with fake tensors
        table = _cached_constant(dtype, device, make, *arguments)
        return (torch.nn.Parameter(table, requires_grad=False),)


# This is what `torch.compiler.assume_constant_result` does, after it has imported the compiler.
_graph_constant._dynamo_marked_constant = True  # type: ignore[attr-defined]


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
