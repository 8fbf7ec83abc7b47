"""What every operation does with a padded batch: masks and checks."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from vlbr_torch.ops._registry import Tensors, register
from vlbr_torch.ops.devices import upload


def check_axes(name: str, x: Tensor, axes: str) -> None:
    """Refuse an argument with other axes than those listed, as in ``"B, T, D"``.

    A leading ``...`` stands for any number of axes, and an axis written ``T > 0`` may not be empty.
    """
    names = axes.removeprefix("..., ").split(", ")
    fits = x.dim() >= len(names) if axes.startswith("...") else x.dim() == len(names)
    sizes = zip(reversed(names), reversed(x.shape), strict=False)
    if not fits or any(axis.endswith("> 0") and size == 0 for axis, size in sizes):
        raise ValueError(f"{name} must have the shape ({axes}), got {tuple(x.shape)}")


def check_floats(name: str, x: Tensor, axes: str) -> None:
    """As `check_axes`, for an argument whose floating-point type the result will have."""
    check_axes(name, x, axes)
    if not x.is_floating_point():
        raise ValueError(f"{name} must be of a floating-point type, got {x.dtype}")


def expanded(name: str, x: Tensor, shape: Sequence[int]) -> Tensor:
    """An argument as a view of this shape, to which it must broadcast."""
    sizes = zip(reversed(x.shape), reversed(shape), strict=False)
    if x.dim() > len(shape) or any(size != wanted and size != 1 for size, wanted in sizes):
        raise ValueError(f"{name} must broadcast to {tuple(shape)}, got {tuple(x.shape)}")
    return x.expand(*shape)


def as_number(name: str, value: float | Tensor) -> float:
    """An option's present value. Tables are cached by it, so it can have no gradient."""
    if isinstance(value, Tensor) and (value.numel() != 1 or needs_gradient(value)):
        raise ValueError(f"{name} must be one number, which gets no gradient")
    if isinstance(value, Tensor) and torch.jit.is_tracing():
        raise ValueError(f"{name} must not be a tensor, which a trace would take for a constant")
    return float(value)


def is_transformed() -> bool:
    """Whether this runs under a transform of ``torch.func``, whose tensors hide their values."""
    return torch._C._are_functorch_transforms_active()


def is_readable(x: Tensor) -> bool:
    """Whether Python can branch on the values, without stalling a device or spoiling a graph."""
    in_graph = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return x.is_cpu and not in_graph and not is_transformed()


def is_plain(*tensors: Tensor) -> bool:
    """Whether C may work on the tensors outside an operator: nothing records what they become."""
    if not all(map(is_readable, tensors)) or needs_gradient(*tensors):
        return False
    return all(forward_ad.unpack_dual(x).tangent is None for x in tensors)


def resolve_lengths(
    lengths: Tensor | None, padded: Tensor, dim: int = 1, name: str = "lengths"
) -> Tensor:
    """``(B,)`` lengths along ``dim`` of ``padded``, on its device. None means no padding."""
    batch, size = padded.shape[0], padded.shape[dim]
    if lengths is None:
        return torch.full((batch,), size, device=padded.device)
    if not isinstance(lengths, Tensor):
        lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,):
        raise ValueError(f"{name} must have the shape ({batch},), got {tuple(lengths.shape)}")
    if is_transformed():  # `vmap` has no rule for an assertion, so it goes inside an operator
        (whole,) = _checked_lengths_operator(lengths, size, name)
    else:
        whole = _checked_lengths(lengths, size, name)
    return upload(whole, padded.device)


def _checked_lengths(lengths: Tensor, size: int, name: str) -> Tensor:
    whole = lengths.long().clamp(0, size)  # a device's assertion may come after a kernel's read
    if not is_readable(lengths):
        valid = (whole == lengths).all()
        torch._assert_async(valid, f"{name} must be whole numbers from 0 to the padded size")
    elif whole.tolist() != lengths.tolist():
        raise ValueError(f"{name} must be whole numbers between 0 and {size}")
    return whole


@register(
    "checked_lengths(Tensor lengths, SymInt size, str name) -> Tensor",
    lambda lengths, *_: (lengths.new_empty(lengths.shape, dtype=torch.long),),
)
def _checked_lengths_operator(lengths: Tensor, size: int, name: str) -> Tensors:
    return (_checked_lengths(lengths, size, name),)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """``(B, size)``, true before each of the ``(B,)`` lengths."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def frames_at(x: Tensor, index: Tensor) -> Tensor:
    """Frames ``index (B, U)`` of ``x (B, T, D)``, as ``(B, U, D)``."""
    return x.gather(1, index[..., None].expand(-1, -1, x.shape[-1]))


def blocks(x: Tensor, size: int, dim: int) -> Sequence[Tensor]:
    """``x`` in runs of ``size`` along ``dim``. A graph takes it whole, so as to fit any length."""
    return [x] if torch.compiler.is_compiling() else x.split(size, dim)


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is recording for any of the tensors."""
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
