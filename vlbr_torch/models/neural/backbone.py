"""The trunks of the networks: convolutions with bounded look-ahead, or a user's own module."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.io import plugins

_MAX_WIDTH, _MAX_BLOCKS, _MAX_DILATION = 4096, 64, 8
_PROBE_FRAMES = 24


def within(x: Tensor, lengths: Tensor | None) -> Tensor:
    """``(B, T, D)`` with zeros beyond ``(B,)`` lengths, as look-ahead finds beyond the end."""
    if lengths is None:
        return x
    return x.where((torch.arange(x.shape[1], device=x.device) < lengths[:, None])[..., None], 0)


class Block(nn.Module):
    """A residual convolution over three frames.

    With ``dilation`` 0 they are the frame and its two neighbours. Otherwise they are the frame and
    two before it, ``dilation`` apart.
    """

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.norm = nn.LayerNorm(width)
        self.taps = nn.Linear(3 * width, width)
        self.mix = nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor, lengths: Tensor | None, bias: Tensor | None) -> Tensor:
        """``(B, T, width)`` to the same."""
        y = within(self.norm(x), lengths)
        y = functional.pad(y, (0, 0, 2 * self.dilation, 0) if self.dilation else (0, 0, 1, 1))
        # A channels-last 2-D convolution needs no copy of either tensor.
        weight = self.taps.weight.view(-1, 1, 3, x.shape[-1]).permute(0, 3, 1, 2)
        y = y[:, None].permute(0, 3, 1, 2)
        y = functional.conv2d(y, weight, self.taps.bias, dilation=(1, self.dilation or 1))
        y = y.permute(0, 2, 3, 1).squeeze(1)
        return x + self.mix(functional.silu(y if bias is None else y + bias))


class Stack(nn.Module):
    """A projection and a `Block` for each dilation. It looks one frame ahead for each zero."""

    def __init__(self, inputs: int, width: int, dilations: Sequence[int], side: int = 0) -> None:
        super().__init__()
        sound = all(0 <= dilation <= _MAX_DILATION for dilation in dilations)
        if not (sound and 0 < width <= _MAX_WIDTH and 0 < len(dilations) <= _MAX_BLOCKS):
            raise VlbrError(f"no network can have width {width} and dilations {list(dilations)}")
        self.width, self.look_ahead = width, list(dilations).count(0)
        self.project = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(Block(width, dilation) for dilation in dilations)
        self.sides = nn.ModuleList(nn.Linear(side, width, bias=False) for _ in dilations if side)
        self.norm = nn.LayerNorm(width, elementwise_affine=False)

    def layers(
        self, x: Tensor, lengths: Tensor | None = None, side: Tensor | None = None
    ) -> list[Tensor]:
        """Every block's output ``(B, T, width)``, the last normalised, for ``(B, T, inputs)``.

        ``side``, ``(B, T or 1, side)``, is given to every block. Frames beyond ``lengths`` have no
        effect on the others.
        """
        outputs = [self.project(x)]
        for index, block in enumerate(self.blocks):
            bias = None if side is None else self.sides[index](side)
            outputs.append(block(outputs[-1], lengths, bias))
        return [*outputs[1:-1], self.norm(outputs[-1])]

    def forward(
        self, x: Tensor, lengths: Tensor | None = None, side: Tensor | None = None
    ) -> Tensor:
        """The last of `layers`."""
        return self.layers(x, lengths, side)[-1]


class UserBackbone(nn.Module):
    """A user's `vlbr_torch.interfaces.Backbone`, checked, and called as a `Stack` is."""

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
        y = self.user(within(x, lengths), lengths)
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
            found = tuple(y.shape) if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise VlbrError(f"{name} must give (B, T, width) for {tuple(x.shape)}, not {found}")
        first, second = y[:, :_PROBE_FRAMES]
        if self.look_ahead <= 1000 and not first.allclose(second, 1e-3, 1e-4, equal_nan=True):
            raise VlbrError(f"{name} looks further ahead than its look_ahead of {self.look_ahead}")
        return y.shape[2]


def make_backbone(
    inputs: int,
    width: int,
    dilations: Sequence[int],
    backbone: Mapping[str, Any] | None,
    side: int = 0,
) -> Stack | UserBackbone:
    """The user's ``backbone`` if there is one, or else a `Stack`."""
    return UserBackbone(inputs, backbone) if backbone else Stack(inputs, width, dilations, side)
