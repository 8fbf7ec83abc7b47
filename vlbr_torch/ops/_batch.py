"""What every operation does with a padded batch: masks and checks."""

import torch
from torch import Tensor

from vlbr_torch.ops.devices import upload


def resolve_lengths(lengths: Tensor | None, padded: Tensor, dim: int = 1) -> Tensor:
    """``(B,)`` lengths along ``dim`` of ``padded``, on its device. None means no padding."""
    batch, size = padded.shape[0], padded.shape[dim]
    if lengths is None:
        return torch.full((batch,), size, device=padded.device)
    lengths = torch.as_tensor(lengths)
    if lengths.shape != (batch,):
        raise ValueError(f"expected {batch} lengths, got shape {tuple(lengths.shape)}")
    # Reading the values would stall another device, and break a compiled graph.
    readable = lengths.device.type == "cpu" and not torch.compiler.is_compiling()
    if readable and not all(0 <= n <= size for n in lengths.tolist()):
        raise ValueError(f"lengths must lie between 0 and {size}")
    return upload(lengths.long(), padded.device)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """``(B, size)``, true before each of the ``(B,)`` lengths."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def frames_at(x: Tensor, index: Tensor) -> Tensor:
    """Frames ``index (B, U)`` of ``x (B, T, D)``, as ``(B, U, D)``."""
    return x.gather(1, index[..., None].expand(-1, -1, x.shape[-1]))


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is recording for any of the tensors."""
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
