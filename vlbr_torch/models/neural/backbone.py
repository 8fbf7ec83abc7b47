"""A user's own module as the trunk of a network."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.io import plugins
from vlbr_torch.models.neural.framing import mask_padding

_PROBE_FRAMES = 24


class UserBackbone(nn.Module):
    """A user's `vlbr_torch.interfaces.Backbone`, checked, and with its output normalised."""

    def __init__(self, inputs: int, settings: Mapping[str, Any]) -> None:
        super().__init__()
        self.user = plugins.build(settings, inputs=inputs)
        name, stated = settings[plugins.TARGET], getattr(self.user, "look_ahead", None)
        if not (isinstance(stated, int | float) and stated >= 0):
            raise VlbrError(f"{name} must state its look_ahead in frames, or math.inf")
        self.look_ahead = stated
        self.width = self._probe(name, inputs)

    def layers(
        self, x: Tensor, lengths: Tensor | None = None, side: Tensor | None = None
    ) -> list[Tensor]:
        """A list of `forward` alone."""
        return [self(x, lengths)]

    def forward(
        self, x: Tensor, lengths: Tensor | None = None, side: Tensor | None = None
    ) -> Tensor:
        """The user's output ``(B, T, width)``, normalised. What ``side`` holds is in ``x`` too."""
        y = self.user(mask_padding(x, lengths), lengths)
        return functional.layer_norm(y, y.shape[-1:])

    def train(self, mode: bool = True) -> "UserBackbone":
        super().train(mode)
        # cuDNN gives a recurrent layer gradients only in training mode, which without dropout
        # computes the same.
        for layer in self.modules():
            if isinstance(layer, nn.RNNBase) and not layer.dropout:
                layer.train()
        return self

    @torch.no_grad()
    def _probe(self, name: str, inputs: int) -> int:
        """The width, from two sequences that differ only beyond what their first frames may see."""
        reach = _PROBE_FRAMES + math.ceil(min(self.look_ahead, 1000))
        x = torch.randn(
            2, reach + _PROBE_FRAMES, inputs, generator=torch.Generator().manual_seed(0)
        )
        x[1, :reach] = x[0, :reach]
        y = self.user.eval()(x, None)
        self.user.train()
        if not (isinstance(y, Tensor) and y.dim() == 3 and y.shape[:2] == x.shape[:2]):
            description = tuple(y.shape) if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise VlbrError(
                f"{name} must give (B, T, width) for {tuple(x.shape)}, not {description}"
            )
        first, second = y[:, :_PROBE_FRAMES]
        if self.look_ahead <= 1000 and not first.allclose(second, 1e-3, 1e-4, equal_nan=True):
            raise VlbrError(f"{name} looks further ahead than its look_ahead of {self.look_ahead}")
        return y.shape[2]
