"""Rate control: the best message that fits a number of bytes.

Nothing is analysed twice. The first generation's detail layer is embedded, so a rate is met by
dropping codes, the least useful first. The second's is rounded again for each depth.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.ladder import Ladder, at_depth, detail_bits
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.contour import with_accents

LOWEST_BITRATE = 100

#: All that can be sent of a recording, once for each pitch resolution, the coarsest first.
Choices = tuple[Message, ...]

#: Only this many samples of a pause earn bits; the rest is nearly free and stays so.
_EARNING_PAUSE = SAMPLE_RATE
#: With fewer detail codes than the first, pitch is coarse; with more than the second, fine.
_COARSE_BELOW, _FINE_ABOVE = 3.5, 12.0
#: The bits of the second generation's rows go roughly with this power of their depth.
_GROWTH = 1.6


class Rates(NamedTuple):
    """A model's defaults in bit/s. With a ``bitrate`` of 0, it sends all it has at medium pitch."""

    bitrate: int
    live_bitrate: int

    def to_part(self) -> Part:
        """The rates as a model stores them."""
        return Part({"kind": "rates", **self._asdict()}, {})

    @classmethod
    def from_part(cls, part: Part) -> "Rates":
        """The inverse of `to_part`."""
        return cls(**{key: int(value) for key, value in part.options("rates").items()})


@dataclass(frozen=True)
class RateControl:
    """Call it on `Choices` for the best message within ``max_bytes``, or else near ``bitrate``."""

    coder: Coder
    bitrate: float
    max_bytes: int | None

    def __call__(self, choices: Choices) -> Message:
        choices = tuple(map(self.coder.quantize_durations, choices))
        if self.max_bytes is None:
            if not self.bitrate:
                whole = choices[len(choices) // 2]
                return at_depth(self.coder, whole, whole.sizes.detail_depth)
            return _fit(choices, byte_budget(choices[0], self.bitrate), self.coder)
        message = _fit(choices, self.max_bytes, self.coder)
        if (needed := self.coder.size(message)) > self.max_bytes:
            raise VlbrError(f"does not fit in {self.max_bytes} bytes: it needs at least {needed}")
        return message


def check_rate(bitrate: float | None, max_bytes: int | None) -> None:
    """Refuse a request that no model can meet."""
    if bitrate is not None and max_bytes is not None:
        raise VlbrError("give a bit rate or a number of bytes, not both")
    if bitrate is not None and not LOWEST_BITRATE <= bitrate < math.inf:
        raise VlbrError(f"the bit rate must be at least {LOWEST_BITRATE} bit/s, not {bitrate}")


def byte_budget(message: Message, bitrate: float) -> int:
    """The bytes that this message may take at ``bitrate`` bit/s."""
    pairs = zip(message.phones, message.durations, strict=True)
    pauses = (frames * message.hop for phone, frames in pairs if phone == PAUSE)
    idle = sum(max(0, samples - _EARNING_PAUSE) for samples in pauses)
    return round((message.samples - idle) / SAMPLE_RATE * bitrate / 8)


def truncate(message: Message, codes: int) -> Message:
    """Keep the first ``codes`` detail codes, counted down the rows and then across them."""
    if not codes:
        return replace(message, detail=())
    whole, extra = divmod(codes, len(message.detail))
    if not extra:
        return replace(message, detail=tuple(row[:whole] for row in message.detail))
    deep = (row[: whole + 1] for row in message.detail[:extra])
    return replace(message, detail=(*deep, *((*row[:whole], 0) for row in message.detail[extra:])))


def _fit(choices: Choices, budget: int, coder: Coder) -> Message:
    """The best message of at most ``budget`` bytes, or else the smallest there is."""
    size = coder.size
    if not choices[0].detail:
        return next((m for m in choices[::-1] if size(m) <= budget), choices[0])
    if not coder.detail.uniform_levels:
        message = _requantized(choices[0], budget, coder)
    else:
        message = _truncated(choices, budget, coder)
    if message.detail or size(message) <= budget:
        return message
    leaner = list(_leaner(message))
    return next((message for message in leaner if size(message) <= budget), min(leaner, key=size))


def _truncated(choices: Choices, budget: int, coder: Coder) -> Message:
    """The message with as many codes as fit, which can be none."""
    size, middle, rows = coder.size, len(choices) // 2, len(choices[0].detail)
    costs = detail_bits(coder, choices[0]).T.cumsum() / 8

    def affordable(message: Message, spare: float = 0) -> int:
        return int(np.searchsorted(costs, budget - size(truncate(message, 0)) - spare, "right"))

    depth = affordable(choices[middle]) / rows
    best = choices[0 if depth < _COARSE_BELOW else -1 if depth > _FINE_ABOVE else middle]
    codes = affordable(best, spare=1.25)  # saying how many codes there are takes about that
    while codes:
        if (excess := size(message := truncate(best, codes)) - budget) <= 0:
            return message
        codes = min(codes - 1, int(np.searchsorted(costs, costs[codes - 1] - excess, "right")))
    return truncate(best, 0)


def _requantized(message: Message, budget: int, coder: Coder) -> Message:
    """As `_truncated`. The first rows get one code more than the rest, to fill the budget."""
    ladder, rows, most = Ladder(coder, message), message.rows, coder.detail.max_level
    plain, bits = ladder.message(0), cache(ladder.bits)
    # Saying where the depth falls takes a row's number.
    room = 8 * budget - sum(coder.bits_by_layer(plain).values()) - math.log2(rows)
    low, high, depth = 0, most + 1, most // 2  # `low` fits, and `high` does not
    while room > 0 and high - low > 1:
        depth = min(max(depth, low + 1), high - 1)
        low, high = (depth, high) if (spent := bits(depth).sum()) <= room else (low, depth)
        depth = int(depth * (room / spent) ** (1 / _GROWTH))
    codes = low * rows
    if room > 0 and low < most:
        more = np.maximum.accumulate((bits(low + 1) - bits(low)).cumsum())
        codes += int(np.searchsorted(more, room - bits(low).sum(), "right"))
    step = 1
    while codes > 0:
        if coder.size(message := ladder.message(codes)) <= budget:
            return message
        codes, step = codes - step, 2 * step
    return plain


def _leaner(message: Message) -> Iterator[Message]:
    """The message, then without each layer that speech can do without, then with rough pitch."""
    yield message
    yield (message := replace(message, syllables=()))
    levels = tuple(voice._replace(vector=()) for voice in message.voices)
    yield (message := replace(message, voices=levels))
    yield with_accents(message)
