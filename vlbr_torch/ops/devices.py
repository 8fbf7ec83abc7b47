"""Putting tensors on a device without making the host wait for it."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from vlbr_torch.ops.modes import outside_inference_mode


def upload(x: Tensor, device: torch.device) -> Tensor:
    """``x`` on ``device``. A plain ``to`` would wait for all the work that is queued there."""
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")  # mps may read it too late


def move_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The tensors on ``device``, in one copy for each type. A host waits once for all it fetches.

    Those that need gradients keep them.
    """
    moved, groups = list(tensors), dict[tuple[torch.device, torch.dtype, bool], list[int]]()
    for index, x in enumerate(tensors):
        if x.device != device:
            groups.setdefault((x.device, x.dtype, x.requires_grad), []).append(index)
    # The largest group goes last. It is the one that is waited for, so it must not be empty.
    ordered = sorted(groups.values(), key=lambda group: sum(tensors[i].numel() for i in group))
    for group in ordered:
        joined = torch.cat([tensors[index].flatten() for index in group])
        is_followed = group is not ordered[-1] and joined.device == tensors[ordered[-1][0]].device
        if is_followed and device.type == "cpu":
            joined = joined.to(device, non_blocking=True)
        parts = upload(joined, device).split([tensors[index].numel() for index in group])
        for index, part in zip(group, parts, strict=True):
            moved[index] = part.view(tensors[index].shape)
    return moved


def pad_together(sequences: Sequence[Tensor], length: int = 0) -> Tensor:
    """``(B, T, ...)`` with zeros up to the longest or to ``length``, in two launches for any B."""
    length = max(length, *map(len, sequences))
    zeros = sequences[0].new_zeros(length - min(map(len, sequences)), *sequences[0].shape[1:])
    parts = [part for x in sequences for part in (x, zeros[: length - len(x)])]
    return torch.cat(parts).unflatten(0, (len(sequences), length))


def constant(like: Tensor, make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    """``make(*arguments)`` with the dtype and device of ``like``. It is kept: do not alter it."""
    if not torch.compiler.is_compiling():
        return _cached_constant(like.dtype, like.device, make, *arguments)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    # A graph is specialised on these, where it would otherwise keep them as symbols.
    fixed = [guard_scalar(x) if isinstance(x, (int, float, torch.SymInt)) else x for x in arguments]
    return _graph_constant(like.dtype, like.device, make, *fixed)[0]


@outside_inference_mode
@cache  # for good, since a CUDA graph may hold a constant's address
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
