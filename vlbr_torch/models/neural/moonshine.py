"""A transformer on the waveform, in the form of Moonshine's encoder (Jeffries et al. 2024).

Its first layer is linear, where Moonshine has a tanh that speech hardly bends. So Moonshine's first
two convolutions and the group norm between them become one convolution and one gain, and the level
of the input has no effect.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.blocks import Linear, linear
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.ops.devices import upload
from vlbr_torch.ops.modes import widened

#: Frame ``k`` is made from the ``FIELD`` samples that start at ``k * HOP``.
HOP, FIELD = 384, 895

_TAPS, _POWER_TAPS = 511, 127
_MAX_WIDTH, _MAX_LAYERS = 2048, 32
_LEAST_POWER = 1e-10
#: In a call, attention reaches this many frames back from the chunk.
_CACHED_FRAMES = 96

#: Puts the frames that a call has cached under a key before those of its next chunk.
Cache = Callable[[Hashable, Tensor], Tensor]


class MoonshineEncoder(nn.Module):
    """Two convolutions, and ``layers`` layers of ``width`` channels with rotary positions."""

    def __init__(self, layers: int, width: int = 288, heads: int = 8) -> None:
        super().__init__()
        in_range = 0 < layers <= _MAX_LAYERS and 0 < 8 * heads <= width <= _MAX_WIDTH
        if not in_range or width % (2 * heads):
            raise VlbrError(f"no transformer has {layers} layers, width {width} and {heads} heads")
        self.options = {"layers": layers, "width": width, "heads": heads}
        # Convolutions are stored unrounded: in 8 bits, loud bands would leak into quiet ones.
        self.weighting = nn.Conv1d(1, _POWER_TAPS, _POWER_TAPS, HOP // 2, bias=False)
        self.filters = nn.Conv1d(1, 2 * width, _TAPS, HOP // 2)
        self.project = Linear(6 * width, width)
        self.layers = nn.ModuleList(_Layer(width, heads) for _ in range(layers))

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        state: StreamingState | None = None,
        settled: int = 0,
    ) -> list[Tensor]:
        """Each layer's ``(B, F, width)`` output. Every frame attends to all the others.

        Args:
            waveform: ``(B, N)`` samples at 16 kHz.
            lengths: ``(B,)`` frames of each recording, if the rest is silent padding.
            state: In a call, the keys and values of earlier frames.
            settled: How many of these frames join the state. The others are the look-ahead, and
                will be computed again with the next chunk.
        """
        cache: Cache = _nothing_cached
        if state:
            cache = partial(state.with_cache, settled=settled, limit=_CACHED_FRAMES)
        x = self._convolve(waveform * self._gain(waveform, lengths, cache))
        positions = torch.arange(x.shape[1] + (_CACHED_FRAMES if state else 0), device=x.device)
        mask = None if lengths is None else (positions < lengths[:, None])[:, None, None]
        return self._through_layers(x, positions, mask, cache)

    def forward_chunks(
        self, waveforms: Tensor, firsts: Sequence[int], counts: Sequence[int]
    ) -> list[Tensor]:
        """What `forward` gives for each of a call's C chunks in turn, end to end, in one pass.

        A mask shows each chunk its own frames, and those that the state would have kept for it.

        Args:
            waveforms: ``(B, C, N)`` the samples of each chunk, padded to the longest.
            firsts: The number of each chunk's first frame in the call.
            counts: Its frames. Those from the next chunk's first on are its look-ahead.
        """
        first, count = torch.tensor(firsts)[:, None], torch.tensor(counts)[:, None]
        chunk, place = (torch.arange(max(counts)) < count).nonzero().T
        positions = first[chunk, 0] + place
        is_settled = positions < first.roll(-1)[chunk, 0]
        is_cached = is_settled & (positions < first) & (positions >= first - _CACHED_FRAMES)
        is_visible = is_cached | (chunk == torch.arange(len(firsts))[:, None])
        chunk, place, positions, is_visible = (
            upload(x, waveforms.device) for x in (chunk, place, positions, is_visible)
        )

        by_chunk, flat = waveforms.shape[:2], waveforms.flatten(0, 1)
        power = self._power(flat).unflatten(0, by_chunk)[:, chunk, place]
        mean_power = (power[:, None] * is_visible).sum(2) / is_visible.sum(1)
        x = self._convolve(flat * (mean_power + _LEAST_POWER).rsqrt().view(-1, 1))
        x = x.unflatten(0, by_chunk)[:, chunk, place]
        return self._through_layers(x, positions, is_visible[chunk], _nothing_cached)

    def _through_layers(
        self, x: Tensor, positions: Tensor, mask: Tensor | None, cache: Cache
    ) -> list[Tensor]:
        rotation = self._rotation(positions)
        outputs = []
        for layer in self.layers:
            x = layer(x, rotation, mask, cache)
            outputs.append(x)
        return outputs

    def _gain(self, waveform: Tensor, lengths: Tensor | None, cache: Cache) -> Tensor:
        """``(B, 1)``: what Moonshine's group norm would multiply each recording by."""
        power = cache(self, self._power(waveform))
        mean_power = power.mean(1) if lengths is None else power.sum(1) / lengths
        return (mean_power + _LEAST_POWER).rsqrt()[:, None]

    def _power(self, waveform: Tensor) -> Tensor:
        """``(B, F)``: what that norm measures in each frame."""
        first = (FIELD - _POWER_TAPS) // 2
        segments = waveform[:, first : -HOP // 2].unfold(1, _POWER_TAPS, HOP // 2).contiguous()
        weighted = widened(functional.linear(segments, self.weighting.weight[:, 0]))
        return functional.avg_pool1d(weighted.square().sum(2), 2)

    def _convolve(self, waveform: Tensor) -> Tensor:
        """``(B, N)`` samples to ``(B, F, width)``."""
        segments = waveform.unfold(1, _TAPS, HOP // 2).contiguous()
        x = functional.gelu(linear(segments, self.filters.weight[:, 0], self.filters.bias))
        triples = x.flatten(1).unfold(1, 3 * x.shape[2], 2 * x.shape[2])
        return functional.gelu(self.project(triples))

    def _rotation(self, positions: Tensor) -> Tensor:
        """``(F, 1, head size / 2)`` complex factors. The last channels of a head do not turn."""
        head_size = self.options["width"] // self.options["heads"]
        rotated = head_size // 8 * 8
        rates = 10000 ** -(torch.arange(0, rotated, 2, device=positions.device) / rotated)
        angles = positions[:, None] * functional.pad(rates, (0, (head_size - rotated) // 2))
        return torch.polar(torch.ones_like(angles), angles)[:, None]


class _Layer(nn.Module):
    """Self-attention and a feed-forward network, each after a norm and around a residual."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norms = nn.ModuleList(nn.LayerNorm(width, bias=False) for _ in range(2))
        self.attend = Linear(width, 3 * width, bias=False)  # queries, keys and values
        self.mix = Linear(width, width, bias=False)
        self.expand, self.reduce = Linear(width, 4 * width), Linear(4 * width, width)

    def forward(self, x: Tensor, rotation: Tensor, mask: Tensor | None, cache: Cache) -> Tensor:
        projected = self.attend(self.norms[0](x)).unflatten(2, (3, self.heads, -1))
        key, value = cache(self, projected[:, :, 1:]).unbind(2)
        rotation = rotation[: key.shape[1]]
        query = _rotate(projected[:, :, 0], rotation[-x.shape[1] :])
        x = x + self.mix(_attention(query, _rotate(key, rotation), value, mask))
        return x + self.reduce(functional.gelu(self.expand(self.norms[1](x))))


def _nothing_cached(key: Hashable, x: Tensor) -> Tensor:
    return x


def _attention(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> Tensor:
    """``(B, F, heads, size)`` each give ``(B, F, heads * size)``."""
    query, key, value = (x.transpose(1, 2) for x in (query, key, value))
    if mask is None and query.requires_grad:  # for a few seconds, this has the faster gradient
        output = (query @ key.mT * query.shape[3] ** -0.5).softmax(3) @ value
    else:
        output = functional.scaled_dot_product_attention(query, key, value, mask)
    return output.transpose(1, 2).flatten(2)


def _rotate(x: Tensor, rotation: Tensor) -> Tensor:
    pairs = torch.view_as_complex(widened(x).unflatten(3, (-1, 2)))
    return torch.view_as_real(pairs * rotation).flatten(3).to(x.dtype)
