"""Resampling to 16 kHz, of a whole waveform or block by block, with the same result."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.ops.modes import eager, outside_inference_mode

# A Hann-windowed sinc with this many zero crossings a side, cut off just below Nyquist.
_ZEROS = 32
_ROLLOFF = 0.97
# The table has `up` phases of over `down` taps each: 700 million numbers at 44101 Hz.
_LARGEST_TABLE = 1 << 19
_OUTPUTS_AT_ONCE = 4096


def resample(waveform: Tensor, sample_rate: int) -> Tensor:
    """Turn ``(N,)`` into ``(ceil(N * 16000 / sample_rate),)``. Differentiable."""
    if sample_rate == SAMPLE_RATE:
        return waveform
    return torch.cat(list(resample_blocks(waveform.split(1 << 18), sample_rate)))


def resample_blocks(blocks: Iterable[Tensor], sample_rate: int) -> Iterator[Tensor]:
    """Resample consecutive ``(N,)`` blocks, holding back only what the filter must see ahead."""
    if sample_rate == SAMPLE_RATE:
        yield from blocks
        return
    resampler = _Filter(sample_rate)
    up, down, reach = resampler.up, resampler.down, resampler.reach
    held: Tensor | None = None
    offset = received = sent = 0  # `held` starts at input sample `offset`
    for block in blocks:
        held = block if held is None else torch.cat([held, block])
        received += len(block)
        ready = (received - reach) * up // down
        if ready > sent:
            yield resampler(held, offset, sent, ready)
            sent = ready
            keep = max(0, sent * down // up - reach) // resampler.period * resampler.period
            held, offset = held[keep - offset :], keep
    total = -(-received * up // down)
    if held is not None and total > sent:
        yield resampler(held, offset, sent, total)


class _Filter:
    """The interpolation filter for one rate. Positions are exact integers, so nothing drifts."""

    def __init__(self, sample_rate: int) -> None:
        common = math.gcd(sample_rate, SAMPLE_RATE)
        self.up, self.down = SAMPLE_RATE // common, sample_rate // common
        self.cutoff = _ROLLOFF * min(1, self.up / self.down)
        self.reach = math.ceil(_ZEROS / self.cutoff) + 1
        self.tabulated = self.up * (self.down + 2 * self.reach) <= _LARGEST_TABLE
        #: The input must be cut at multiples of this.
        self.period = self.down if self.tabulated else 1

    @eager
    def __call__(self, held: Tensor, offset: int, start: int, end: int) -> Tensor:
        """Output samples ``start`` to ``end``, from the input that begins at sample ``offset``."""
        if self.tabulated:
            first = offset * self.up // self.down
            table = _polyphase(self.down, self.up, self.cutoff, held.dtype, held.device)
            side = (table.shape[-1] - self.down) // 2
            phases = conv1d(pad(held, (side, side + 2 * self.down))[None], table, stride=self.down)
            return phases.T.flatten()[start - first : end - first]
        windows = pad(held, (self.reach, self.reach)).unfold(0, 2 * self.reach + 1, 1)
        taps = torch.arange(-self.reach, self.reach + 1).to(held)
        positions = torch.arange(start, end, device=held.device) * self.down
        outputs = []
        for position in positions.split(_OUTPUTS_AT_ONCE):
            fraction = (position % self.up).to(held) / self.up
            kernel = _kernel(taps - fraction[:, None], self.cutoff)
            outputs.append((windows[position // self.up - offset] * kernel).sum(-1))
        return torch.cat(outputs)


def _kernel(distance: Tensor, cutoff: float) -> Tensor:
    """The weight of an input sample at this distance, in input samples, from an output."""
    time = (distance * cutoff).clamp(-_ZEROS, _ZEROS)
    return cutoff * time.sinc() * (time * (math.pi / 2 / _ZEROS)).cos().square()


@outside_inference_mode
@lru_cache(maxsize=8)
def _polyphase(
    down: int, up: int, cutoff: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """``(up, 1, taps)``: a filter for each of the outputs that ``down`` input samples give."""
    side = math.ceil(_ZEROS / cutoff)
    outputs = torch.arange(up, dtype=torch.float64)[:, None, None] * down / up
    return _kernel(torch.arange(-side, side + down) - outputs, cutoff).to(device, dtype)
