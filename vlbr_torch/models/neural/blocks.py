"""The trunk of each network: causal, gated blocks that each mix two latent frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.backbone import UserBackbone
from vlbr_torch.models.neural.streaming import StreamingState

_MAX_WIDTH, _MAX_BLOCKS, _MAX_LAG = 4096, 64, 16
#: From this many frames on, a convolution repays rearranging its weights. It runs in oneDNN, which
#: on AMD's processors can be faster than MKL's product of matrices. With AVX2 alone it is not.
_CONVOLVED_FRAMES = math.inf if torch.backends.cpu.get_cpu_capability() == "AVX2" else 256


def layer_norm(x: Tensor) -> Tensor:
    """Zero mean and unit variance over the last dimension."""
    return functional.layer_norm(x, x.shape[-1:])


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``functional.linear`` of ``(B, T, inputs)``, as a convolution where that is faster."""
    if not _is_faster_as_convolution(x):
        return functional.linear(x, weight, bias)
    image = x.contiguous()[:, None].permute(0, 3, 1, 2)
    return functional.conv2d(image, weight[..., None, None], bias).permute(0, 2, 3, 1)[:, 0]


class Linear(nn.Linear):
    """A layer that computes `linear`."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)


def _is_faster_as_convolution(x: Tensor) -> bool:
    is_inference = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
    return is_inference and x.is_cpu and x.shape[0] * x.shape[1] >= _CONVOLVED_FRAMES


class Block(nn.Module):
    """A residual SwiGLU layer over each frame and the one ``lag`` frames before it."""

    def __init__(self, width: int, lag: int) -> None:
        super().__init__()
        self.lag = lag
        self.taps = nn.Linear(2 * width, 2 * width)
        self.mix = nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor, state: StreamingState, change: Tensor | None) -> Tensor:
        """``(B, L, width)`` to the same. The hidden units get the gain ``1 + change / 2``."""
        frames = state.with_past(self, layer_norm(x), self.lag)
        gate, value = self._convolve(frames).chunk(2, 2)
        hidden = functional.silu(gate) * value
        if change is not None:
            hidden = hidden.addcmul(hidden, change, value=0.5)
        return x + self.mix(hidden)

    def _convolve(self, frames: Tensor) -> Tensor:
        """``(B, lag + L, width)`` to ``(B, L, 2 * width)``."""
        if not _is_faster_as_convolution(frames):
            return self.taps(torch.cat([frames[:, self.lag :], frames[:, : -self.lag]], 2))
        weight = self.taps.weight.view(-1, 1, 2, frames.shape[2]).flip(2).permute(0, 3, 1, 2)
        image = frames[:, None].permute(0, 3, 1, 2)
        output = functional.conv2d(image, weight, self.taps.bias, dilation=(1, self.lag))
        return output.permute(0, 2, 3, 1).squeeze(1)


class Trunk(nn.Module):
    """A projection and a `Block` for each lag, or else a user's backbone.

    The blocks are causal. A network looks ahead only by putting later frames into its input.

    Args:
        inputs: Values in an input frame.
        width: Channels.
        lags: One for each block, in latent frames.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
        conditioning: Values in a vector that sets a bias and the gains of every block, as in FiLM.
    """

    def __init__(
        self,
        inputs: int,
        width: int,
        lags: Sequence[int],
        backbone: Mapping[str, Any] | None = None,
        conditioning: int = 0,
    ) -> None:
        super().__init__()
        self.backbone = UserBackbone(inputs + conditioning, backbone) if backbone else None
        if self.backbone:
            self.width, self.look_ahead = self.backbone.width, self.backbone.look_ahead
            return
        lags_fit = 0 < len(lags) <= _MAX_BLOCKS and all(0 < lag <= _MAX_LAG for lag in lags)
        if not (lags_fit and 0 < width <= _MAX_WIDTH):
            raise VlbrError(f"no network can have width {width} and lags {list(lags)}")
        self.width, self.look_ahead = width, 0
        self.project = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(Block(width, lag) for lag in lags)
        self.film = nn.Linear(conditioning, width * (len(lags) + 1)) if conditioning else None

    def forward(
        self,
        x: Tensor,
        state: StreamingState | None = None,
        lengths: Tensor | None = None,
        conditioning: Tensor | None = None,
    ) -> list[Tensor]:
        """Each block's ``(B, L, width)`` output, the last normalised.

        ``x`` is ``(B, L, inputs)`` and ``conditioning`` ``(B, 1 or L, conditioning)``. A user's
        backbone keeps nothing in the ``state``, and gives one output.
        """
        if self.backbone:
            if conditioning is not None:
                x = torch.cat([x, conditioning.expand(-1, x.shape[1], -1)], 2)
            return self.backbone.layers(x, lengths)
        state = state or StreamingState()
        x = self.project(x)
        changes: Sequence[Tensor | None] = [None] * len(self.blocks)
        if self.film:
            bias, *changes = self.film(conditioning).chunk(len(self.blocks) + 1, 2)
            x = x + bias
        outputs = []
        for block, change in zip(self.blocks, changes, strict=True):
            x = block(x, state, change)
            outputs.append(x)
        return [*outputs[:-1], layer_norm(x)]
