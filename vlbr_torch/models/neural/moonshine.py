"""A transformer on the waveform, in the form of Moonshine's encoder (Jeffries et al. 2024).

Its first layer is linear, where Moonshine has a tanh that speech hardly bends. So the first two
convolutions are one, and the level of the input has no effect.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.blocks import Linear
from vlbr_torch.ops.modes import widened

#: Frame ``k`` is made from the ``FIELD`` samples that start at ``k * HOP``.
HOP, FIELD = 384, 895

_TAPS, _POWER_TAPS = 511, 127
_MAX_WIDTH, _MAX_LAYERS = 2048, 32
_QUIETEST = 1e-10  # power
_REMEMBERED = 96  # frames


@dataclass
class Past:
    """What a call's earlier frames leave: their powers, and each layer's keys and values."""

    kept: dict[object, Tensor] = field(default_factory=dict)
    #: How many of the frames now being computed are final. The rest will come again.
    final: int = 0

    def before(self, key: object, x: Tensor) -> Tensor:
        """``(B, F, ...)`` after the frames that are remembered."""
        end = self.final
        if key in self.kept:
            x, end = torch.cat([self.kept[key], x], 1), end + self.kept[key].shape[1]
        self.kept[key] = x[:, max(0, end - _REMEMBERED) : end]
        return x


class Transformer(nn.Module):
    """Two convolutions, and ``layers`` layers of ``width`` channels with rotary positions."""

    def __init__(self, layers: int, width: int = 288, heads: int = 8) -> None:
        super().__init__()
        sized = 0 < layers <= _MAX_LAYERS and 0 < 8 * heads <= width <= _MAX_WIDTH
        if not sized or width % (2 * heads):
            raise VlbrError(f"no transformer has {layers} layers, width {width} and {heads} heads")
        self.options = {"layers": layers, "width": width, "heads": heads}
        # Convolutions are stored unrounded: in 8 bits, loud bands would leak into quiet ones.
        self.weighting = nn.Conv1d(1, _POWER_TAPS, _POWER_TAPS, HOP // 2, bias=False)
        self.filters = nn.Conv1d(1, 2 * width, _TAPS, HOP // 2)
        self.project = Linear(6 * width, width)
        self.layers = nn.ModuleList(_Layer(width, heads) for _ in range(layers))

    def forward(
        self, waveform: Tensor, frames: Tensor | None = None, past: Past | None = None
    ) -> list[Tensor]:
        """Each layer's ``(B, F, width)`` output, for ``(B, N)`` samples at 16 kHz.

        ``frames`` counts each recording's own, ``(B,)``, if the rest is silent padding. Every
        frame attends to all of those, and to the ``past``.
        """
        first = (FIELD - _POWER_TAPS) // 2
        middles = waveform[:, first : -HOP // 2].unfold(1, _POWER_TAPS, HOP // 2).contiguous()
        power = widened(functional.linear(middles, self.weighting.weight[:, 0])).square().sum(2)
        power = functional.avg_pool1d(power, 2)
        power = past.before(self, power) if past else power
        power = power.mean(1) if frames is None else power.sum(1) / frames
        gain = (power + _QUIETEST).rsqrt()[:, None]
        x = (gain * waveform).unfold(1, _TAPS, HOP // 2).contiguous()
        x = functional.gelu(Linear.apply_to(x, self.filters.weight[:, 0], self.filters.bias))
        x = torch.cat([x[:, :-2:2], x[:, 1:-1:2], x[:, 2::2]], 2)
        x = functional.gelu(self.project(x))

        time = torch.arange(x.shape[1] + (_REMEMBERED if past else 0), device=x.device)
        own = None if frames is None else (time < frames[:, None])[:, None, None]
        size = self.options["width"] // self.options["heads"]
        rotated = size // 8 * 8
        rates = 10000 ** -(torch.arange(0, rotated, 2, device=x.device) / rotated)
        angles = time[:, None] * functional.pad(rates, (0, (size - rotated) // 2))
        turn = torch.polar(torch.ones_like(angles), angles)[:, None]
        return [x := layer(x, turn, own, past) for layer in self.layers]


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norms = nn.ModuleList(nn.LayerNorm(width, bias=False) for _ in range(2))
        self.attend = Linear(width, 3 * width, bias=False)
        self.mix = Linear(width, width, bias=False)
        self.expand, self.reduce = Linear(width, 4 * width), Linear(4 * width, width)

    def forward(self, x: Tensor, turn: Tensor, own: Tensor | None, past: Past | None) -> Tensor:
        found = self.attend(self.norms[0](x)).unflatten(2, (3, self.heads, -1))
        query, pairs = found[:, :, 0], found[:, :, 1:]
        key, value = (past.before(self, pairs) if past else pairs).unbind(2)
        turn = turn[: key.shape[1]]
        query, key = _rotated(query, turn[-x.shape[1] :]), _rotated(key, turn)
        x = x + self.mix(_attention(query, key, value, own))
        return x + self.reduce(functional.gelu(self.expand(self.norms[1](x))))


def _attention(query: Tensor, key: Tensor, value: Tensor, own: Tensor | None) -> Tensor:
    """``(B, F, heads, size)`` each give ``(B, F, heads * size)``."""
    query, key, value = (each.transpose(1, 2) for each in (query, key, value))
    if own is None and query.requires_grad:  # for a few seconds, this has the faster gradient
        found = (query @ key.mT * query.shape[3] ** -0.5).softmax(3) @ value
    else:
        found = functional.scaled_dot_product_attention(query, key, value, own)
    return found.transpose(1, 2).flatten(2)


def _rotated(x: Tensor, turn: Tensor) -> Tensor:
    pairs = torch.view_as_complex(widened(x).unflatten(3, (-1, 2)))
    return torch.view_as_real(pairs * turn).flatten(3).to(x.dtype)
