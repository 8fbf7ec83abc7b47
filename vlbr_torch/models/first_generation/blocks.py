"""The first generation's trunk: residual convolutions with bounded look-ahead."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.backbone import UserBackbone
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, group_frames, mask_padding

_MAX_WIDTH, _MAX_BLOCKS, _MAX_DILATION = 4096, 64, 8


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
        y = mask_padding(self.norm(x), lengths)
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


def make_backbone(
    inputs: int,
    width: int,
    dilations: Sequence[int],
    backbone: Mapping[str, Any] | None,
    side: int = 0,
) -> Stack | UserBackbone:
    """The user's ``backbone`` if there is one, or else a `Stack`."""
    return UserBackbone(inputs, backbone) if backbone else Stack(inputs, width, dilations, side)


def pitch_input(cents: Tensor) -> Tensor:
    """``(B, 4L)`` cents as ``(B, L, 8)`` heights and slopes of about unit size."""
    slope = functional.pad(cents.diff(dim=1), (1, 0)) / 30
    return group_frames(torch.stack([(cents - 1900) / 600, slope.tanh()], -1), FRAMES_PER_LATENT)
