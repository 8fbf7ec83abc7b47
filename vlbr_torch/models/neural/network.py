"""Networks as a model stores them: their settings, and their weights in 6 or 8 bits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part

_MAX_SETTING = 10.0
_USERS = ".user."  # in the names of a `UserBackbone`'s tensors, which are stored as they are
_SMALLEST_QUANTISED = 20_000  # values; smaller tensors are not worth the rounding


def group_frames(x: Tensor, size: int) -> Tensor:
    """``(B, T, D)`` to ``(B, T / size, size * D)``. T must be a multiple of ``size``."""
    return x.reshape(len(x), x.shape[1] // size, size * x.shape[-1])


class StoredNetwork(nn.Module):
    """A network that a model stores: its constructor's keywords, and its weights, rounded."""

    kind: ClassVar[str]

    def __init__(self, **options: Any) -> None:
        super().__init__()
        for name, value in options.items():
            if isinstance(value, float) and not abs(value) <= _MAX_SETTING:
                raise VlbrError(f"the {self.kind} network's {name} cannot be {value}")
        self.options = options

    def to_part(self, compact: bool = False) -> Part:
        """The network as a model stores it: with 8 bits to a weight, or 6 if ``compact``."""
        tensors = {}
        for name, value in self.state_dict().items():
            if value.dim() == 2 and value.numel() >= _SMALLEST_QUANTISED and _USERS not in name:
                packed = compact and value.shape[1] % 4 == 0 and ".blocks." in name
                scale = value.abs().amax(1, keepdim=True).clamp_min(1e-12) / (31 if packed else 127)
                tensors[f"{name}.scale"] = scale
                value = (value / scale).round().to(torch.int8)
                value = _pack(value) if packed else value
            tensors[name] = value
        return Part({"kind": self.kind, **self.options}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """The inverse of `to_part`, in evaluation mode. Shapes are checked before allocating."""
        options = part.options(cls.kind)
        users = {name: value for name, value in part.tensors.items() if _USERS in name}
        # A user's module may tie its weights, or hold tensors that are not stored.
        lazy = not options.get("backbone")
        try:
            state = {
                name: (_unpack(value) if value.dtype == torch.uint8 else value).float()
                * part.tensors.get(f"{name}.scale", 1.0)
                for name, value in part.tensors.items()
                if not (name.endswith(".scale") or name in users)
            }
            with torch.device("meta" if lazy else "cpu"), torch.random.fork_rng([]), _Unfilled():
                network = cls(**options)
            network.load_state_dict(state | users, assign=lazy)
        except (RuntimeError, TypeError, KeyError) as error:
            raise VlbrError(f"the {cls.kind} network's weights do not fit its settings") from error
        if not all(value.sum().isfinite() for value in state.values()):
            raise VlbrError(f"the {cls.kind} network's weights are not finite")
        return network.eval()


class _Unfilled(TorchFunctionMode):
    """Skips ``nn.init`` for meta tensors. It does nothing there, but can import sympy to do it."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__module__", None) == nn.init.__name__:
            tensor = args[0] if args else kwargs["tensor"]
            if tensor.is_meta:
                return tensor
        return func(*args, **kwargs)


def _pack(values: Tensor) -> Tensor:
    """``(R, 4C)`` within ±31 as ``(R, 3C)`` bytes. The last quarter fills the top two bits."""
    *first, last = (values + 32).to(torch.uint8).chunk(4, 1)
    return torch.cat([each | last >> 2 * index << 6 for index, each in enumerate(first)], 1)


def _unpack(packed: Tensor) -> Tensor:
    a, b, c = (packed >> 6).chunk(3, 1)
    return torch.cat([packed & 63, a | b << 2 | c << 4], 1).to(torch.int8) - 32
