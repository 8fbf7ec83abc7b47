"""The trunk of the second generation: causal, gated blocks that each mix two rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.backbone import UserBackbone
from vlbr_torch.models.neural.streaming import Memory

_MAX_WIDTH, _MAX_BLOCKS, _MAX_LAG = 4096, 64, 16
#: From here on a convolution repays rearranging its weights. It runs in oneDNN, which on AMD's
#: processors is faster than MKL's product of matrices.
_CONVOLVED_ROWS = 256


def normal(x: Tensor) -> Tensor:
    """Zero mean and unit variance over the last dimension."""
    return functional.layer_norm(x, x.shape[-1:])


class Linear(nn.Linear):
    """Of ``(B, R, inputs)``. For many rows on a CPU, without gradients, it is a convolution."""

    def forward(self, x: Tensor) -> Tensor:
        return self.apply_to(x, self.weight, self.bias)

    @staticmethod
    def apply_to(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """As ``functional.linear``."""
        if not _convolved(x):
            return functional.linear(x, weight, bias)
        image = x.contiguous()[:, None].permute(0, 3, 1, 2)
        return functional.conv2d(image, weight[..., None, None], bias).permute(0, 2, 3, 1)[:, 0]


def _convolved(rows: Tensor) -> bool:
    plain = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
    return plain and rows.is_cpu and rows.shape[0] * rows.shape[1] >= _CONVOLVED_ROWS


class Block(nn.Module):
    """A residual gated layer over each row and the one ``lag`` before it."""

    def __init__(self, width: int, lag: int) -> None:
        super().__init__()
        self.lag = lag
        self.taps = nn.Linear(2 * width, 2 * width)
        self.mix = nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor, memory: Memory, gain: Tensor | None) -> Tensor:
        """``(B, R, width)`` to the same. ``gain`` scales the hidden units."""
        y = normal(x)
        gate, value = self._tapped(memory.with_past(self, y, self.lag)).chunk(2, 2)
        y = functional.silu(gate) * value
        return x + self.mix(y if gain is None else y * gain)

    def _tapped(self, rows: Tensor) -> Tensor:
        """``(B, lag + R, width)`` to ``(B, R, 2 * width)``."""
        if not _convolved(rows):
            return self.taps(torch.cat([rows[:, self.lag :], rows[:, : -self.lag]], 2))
        weight = self.taps.weight.view(-1, 1, 2, rows.shape[2]).flip(2).permute(0, 3, 1, 2)
        image = rows[:, None].permute(0, 3, 1, 2)
        y = functional.conv2d(image, weight, self.taps.bias, dilation=(1, self.lag))
        return y.permute(0, 2, 3, 1).squeeze(1)


class Trunk(nn.Module):
    """A projection and a `Block` for each lag, or else a user's ``backbone``.

    The blocks look no further ahead than their input does. ``side`` is the size of a vector that
    steers every block.
    """

    def __init__(
        self,
        inputs: int,
        width: int,
        lags: Sequence[int],
        backbone: Mapping[str, Any] | None = None,
        side: int = 0,
    ) -> None:
        super().__init__()
        self.given = UserBackbone(inputs + side, backbone) if backbone else None
        if self.given:
            self.width, self.look_ahead = self.given.width, self.given.look_ahead
            return
        sound = all(0 < lag <= _MAX_LAG for lag in lags)
        if not (sound and 0 < width <= _MAX_WIDTH and 0 < len(lags) <= _MAX_BLOCKS):
            raise VlbrError(f"no network can have width {width} and lags {list(lags)}")
        self.width, self.look_ahead = width, 0
        self.project = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(Block(width, lag) for lag in lags)
        self.steer = nn.Linear(side, width * (len(lags) + 1)) if side else None

    def forward(
        self, x: Tensor, memory: Memory, lengths: Tensor | None = None, side: Tensor | None = None
    ) -> list[Tensor]:
        """Each block's ``(B, R, width)`` output, the last normalised.

        ``x`` is ``(B, R, inputs)`` and ``side`` ``(B, 1 or R, side)``. A user's backbone keeps
        nothing in ``memory``, and gives one output.
        """
        if self.given:
            sides = [] if side is None else [side.expand(-1, x.shape[1], -1)]
            return self.given.layers(torch.cat([x, *sides], 2), lengths)
        x, outputs = self.project(x), []
        gains: Sequence[Tensor | None] = [None] * len(self.blocks)
        if self.steer:
            bias, *steered = self.steer(side).chunk(len(self.blocks) + 1, 2)
            x, gains = x + bias, [1 + 0.5 * each for each in steered]
        for block, gain in zip(self.blocks, gains, strict=True):
            outputs.append(x := block(x, memory, gain))
        return [*outputs[:-1], normal(x)]
