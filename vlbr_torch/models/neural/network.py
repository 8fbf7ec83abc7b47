"""Networks as a model stores them: their settings, and their weights in 8 bits or unrounded."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.phonetics.phones import ENGLISH

#: The phones of a network whose settings give no other number.
ENGLISH_PHONES = len(ENGLISH)

_MAX_SETTING = 10.0
_USERS = ".user."  # in the names of a `UserBackbone`'s tensors, which are stored as they are
_SMALLEST_ROUNDED = 20_000  # values; smaller tensors are not worth the rounding

#: How model folders spell some settings, and the beginnings of some tensors' names.
_STORED_SETTINGS = {
    "asr_width": "heard",
    "fused_layers": "taken",
    "pretrained_encoder": "transformer",
    "teacher_width": "teacher",
}
_STORED_PREFIXES = {
    "asr_projection.": "heard.",
    "distill_head.": "imitation.",
    "distill_trunk.": "hindsight.",
    "pretrained_encoder.": "transformer.",
    "quantizer.log_gains": "log_gains",
    "trunk.backbone.": "trunk.given.",
    "trunk.film.": "trunk.steer.",
}


class StoredNetwork(nn.Module):
    """A network that a model stores.

    Attributes:
        kind: The name of its design in a model's folder.
        options: Its constructor's keywords.
        phone_count: The phones in its set, the pause included.
    """

    kind: ClassVar[str]

    def __init__(self, phone_count: int = ENGLISH_PHONES, **options: Any) -> None:
        super().__init__()
        for name, value in options.items():
            if isinstance(value, float) and not abs(value) <= _MAX_SETTING:
                raise VlbrError(f"the {self.kind} network's {name} cannot be {value}")
        self.options, self.phone_count = options, phone_count
        if (
            phone_count != ENGLISH_PHONES
        ):  # which goes unsaid, since an identity covers the settings
            self.options["phone_count"] = phone_count

    @property
    def keeps_state(self) -> bool:
        """Whether it can run chunk by chunk with a `StreamingState`."""
        return False

    def to_part(self, rounded: bool = True, origin: Part | None = None) -> Part:
        """The network as a model stores it.

        Args:
            rounded: Whether large matrices get 8 bits to a weight, with a scale for each row.
            origin: The part that it was loaded from. Tensors that have not changed stay as they
                are stored there.
        """
        original = _weights(origin) if origin else {}
        tensors: dict[str, Tensor] = {}
        for name, value in self.state_dict().items():
            key, value = _respelt(name, _STORED_PREFIXES), value.cpu()
            if value.is_floating_point() and _USERS not in name:
                value = value.float()
            if origin and name in original and value.equal(original[name]):
                tensors |= {k: origin.tensors[k] for k in {key, f"{key}.scale"} & {*origin.tensors}}
            elif rounded and _is_worth_rounding(name, value):
                scale = value.abs().amax(1, keepdim=True).clamp_min(1e-12) / 127
                tensors |= {key: (value / scale).round().to(torch.int8), f"{key}.scale": scale}
            else:
                tensors[key] = value.clone()
        settings = {_STORED_SETTINGS.get(key, key): value for key, value in self.options.items()}
        return Part({"kind": self.kind, **settings}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """The inverse of `to_part`, in evaluation mode. Shapes are checked before allocating."""
        names = {stored: name for name, stored in _STORED_SETTINGS.items()}
        options = {names.get(key, key): value for key, value in part.options(cls.kind).items()}
        # A user's module may tie its weights, or hold tensors that are not stored.
        is_lazy = not options.get("backbone")
        try:
            weights = _weights(part)
            with torch.device("meta" if is_lazy else "cpu"), torch.random.fork_rng([]), _Unfilled():
                network = cls(**options)
            network.load_state_dict(weights, assign=is_lazy)
        except (RuntimeError, TypeError, KeyError) as error:
            raise VlbrError(f"the {cls.kind} network's weights do not fit its settings") from error
        if not all(x.sum().isfinite() for name, x in weights.items() if _USERS not in name):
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


def _is_worth_rounding(name: str, value: Tensor) -> bool:
    return value.dim() == 2 and value.numel() >= _SMALLEST_ROUNDED and _USERS not in name


def _weights(part: Part) -> dict[str, Tensor]:
    """The ``state_dict`` that a part stands for, in float32."""
    prefixes = {stored: prefix for prefix, stored in _STORED_PREFIXES.items()}
    weights = {}
    for key, value in part.tensors.items():
        if _USERS not in key:
            if key.endswith(".scale"):
                continue
            value = _unpack_six_bits(value) if value.dtype == torch.uint8 else value
            value = value.to(torch.float32, copy=True).mul_(part.tensors.get(f"{key}.scale", 1.0))
        weights[_respelt(key, prefixes)] = value
    return weights


def _respelt(name: str, prefixes: Mapping[str, str]) -> str:
    for prefix, replacement in prefixes.items():
        if name.startswith(prefix):
            return replacement + name.removeprefix(prefix)
    return name


def _unpack_six_bits(packed: Tensor) -> Tensor:
    """``(R, 3C)`` bytes to ``(R, 4C)`` values within ±31, as the first generation stores some.

    The first three quarters are the low six bits. The last is spread over the top two of each.
    """
    low, middle, high = (packed >> 6).chunk(3, 1)
    return torch.cat([packed & 63, low | middle << 2 | high << 4], 1).to(torch.int8) - 32
