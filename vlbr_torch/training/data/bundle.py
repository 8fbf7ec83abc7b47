"""Many tensors in one block of bytes, for the way from a loader worker to the device."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from vlbr_torch.ops.devices import upload

_ALIGNMENT = 64  # bytes


@dataclass(frozen=True)
class Bundle:
    """Nested tuples, lists and dicts of tensors and None.

    Apart, each tensor would take a shared-memory file, a pinned copy and an upload of its own.

    Attributes:
        block: ``(bytes,)`` of type uint8.
        places: For each tensor its first byte, type and shape.
        nesting: How they are put together.
    """

    block: Tensor
    places: list[tuple[int, torch.dtype, torch.Size] | None]
    nesting: TreeSpec

    @classmethod
    def of(cls, nested: Any) -> "Bundle":
        """The tensors must be on the CPU."""
        tensors, nesting = tree_flatten(nested)
        places, end = [], 0
        for x in tensors:
            places.append(None if x is None else (end, x.dtype, x.shape))
            end += 0 if x is None else x.nbytes + -x.nbytes % _ALIGNMENT
        bundle = cls(torch.empty(end, dtype=torch.uint8), places, nesting)
        for view, x in zip(bundle._views(bundle.block), tensors, strict=True):
            if view is not None:
                view.copy_(x)
        return bundle

    def pin_memory(self) -> "Bundle":
        """A ``DataLoader`` calls this."""
        return replace(self, block=self.block.pin_memory())

    def open(self, device: torch.device) -> Any:
        """What was bundled, on this device."""
        return tree_unflatten(self._views(upload(self.block, device)), self.nesting)

    def _views(self, block: Tensor) -> list[Tensor | None]:
        def view(start: int, dtype: torch.dtype, shape: torch.Size) -> Tensor:
            return block[start : start + shape.numel() * dtype.itemsize].view(dtype).view(shape)

        return [view(*place) if place else None for place in self.places]
