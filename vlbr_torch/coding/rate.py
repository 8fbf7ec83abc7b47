"""Rate control: the best message that fits a number of bytes, for each recording of a batch.

Nothing is analysed twice. The phones, timing, pitch and voice are always sent. What they leave of
the bytes goes to the detail, whose latents are quantised again for each rate level that is tried.
All of it runs on the CPU, which leaves a device free to analyse the next batch.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.batches import frame_bits, pack_tokens, stream_bits
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.coding.allocation import Allocation, Quantize, to_tokens
from vlbr_torch.coding.analysis import Analysis
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message
from vlbr_torch.ops.devices import pad_together
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.contour import with_accents
from vlbr_torch.tokens import Tokens

LOWEST_BITRATE = 100

#: Only this many samples of a pause earn bits; the rest is nearly free and stays so.
_EARNING_PAUSE = SAMPLE_RATE
#: Where the pitch can be chosen, it is coarse below the first rate level and fine above the second.
_COARSE_BELOW, _FINE_ABOVE = 3.5, 12.0
#: The detail's bits go roughly with this power of the rate level, which guides the search.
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


def check_rate(bitrate: float | None, max_bytes: int | None) -> None:
    """Refuse a request that no model can meet."""
    if bitrate is not None and max_bytes is not None:
        raise VlbrError("give a bit rate or a number of bytes, not both")
    if bitrate is not None and not LOWEST_BITRATE <= bitrate < math.inf:
        raise VlbrError(f"the bit rate must be at least {LOWEST_BITRATE} bit/s, not {bitrate}")


def byte_budget(message: Message, bitrate: float) -> int:
    """The bytes that this message may take at ``bitrate`` bit/s."""
    segments = zip(message.phones, message.durations, strict=True)
    pauses = (frames * message.hop for phone, frames in segments if phone == PAUSE)
    idle = sum(max(0, samples - _EARNING_PAUSE) for samples in pauses)
    return round((message.samples - idle) / SAMPLE_RATE * bitrate / 8)


@dataclass(frozen=True)
class RateControl:
    """Keeps each stream within ``max_bytes``, or else as near to ``bitrate`` as its layers allow.

    `allocate` estimates what fits from the entropy coder's probabilities. `pack` makes sure.

    Attributes:
        coder, identity: The model's entropy coder, and the identity that its streams carry.
        quantize: The model's quantiser.
    """

    coder: Coder
    identity: bytes
    quantize: Quantize
    bitrate: float
    max_bytes: int | None = None

    def allocate(self, analyses: Sequence[Analysis]) -> list[Allocation]:
        """Choose each recording's resolution of pitch, and its number of codes."""
        analyses = list(map(self._with_coded_durations, analyses))
        highest_level = analyses[0].latents.shape[1]
        if not (self.bitrate or self.max_bytes is not None):
            return [Allocation.at_rate_level(analysis, highest_level) for analysis in analyses]
        if not highest_level:
            return [Allocation(self._finest_pitch_that_fits(analysis), 0) for analysis in analyses]

        search = _LevelSearch(self.coder, self.quantize, analyses)
        counts = search.affordable_codes(self._spare_bits(analyses))
        if len(analyses[0].choices) > 1:
            analyses = list(map(_with_pitch_to_match, analyses, counts))
            counts = search.affordable_codes(self._spare_bits(analyses))
        return [
            Allocation(analysis if count else self._lean_enough(analysis), count)
            for analysis, count in zip(analyses, counts, strict=True)
        ]

    def pack(self, allocations: Sequence[Allocation]) -> tuple[list[Allocation], list[bytes]]:
        """The streams, and the allocations as they were cut down to make those fit."""
        allocations, streams = list(allocations), [b""] * len(allocations)
        pending, codes_to_drop = list(range(len(allocations))), 1
        while pending:
            tokens = self.tokens([allocations[index] for index in pending])
            packed, too_large = pack_tokens(self.coder, tokens, self.identity), []
            for index, stream in zip(pending, packed, strict=True):
                streams[index], (analysis, count) = stream, allocations[index]
                if len(stream) <= self._budget(analysis.message):
                    continue
                if count:
                    allocations[index] = Allocation(analysis, max(0, count - codes_to_drop))
                    too_large.append(index)
                elif analysis.latents.shape[1]:
                    allocations[index] = Allocation(self._lean_enough(analysis), 0)
                    streams[index] = self.coder.pack(allocations[index].message, self.identity)
            pending, codes_to_drop = too_large, 2 * codes_to_drop
        if self.max_bytes is not None and (needed := max(map(len, streams))) > self.max_bytes:
            raise VlbrError(f"does not fit in {self.max_bytes} bytes: it needs at least {needed}")
        return allocations, streams

    def tokens(self, allocations: Sequence[Allocation]) -> Tokens:
        """What the streams of these allocations hold."""
        return to_tokens(allocations, self.quantize, self.coder.detail.uniform_levels)

    def _budget(self, message: Message) -> float:
        if self.max_bytes is not None:
            return self.max_bytes
        return byte_budget(message, self.bitrate) if self.bitrate else math.inf

    def _fits(self, message: Message) -> bool:
        return self.coder.size(message) <= self._budget(message)

    def _spare_bits(self, analyses: Sequence[Analysis]) -> np.ndarray:
        """What the other layers leave for the codes. It takes a frame's number to state levels."""
        messages = [analysis.message for analysis in analyses]
        budgets = np.array([self._budget(message) for message in messages])
        taken = stream_bits(self.coder, Tokens.from_messages(messages))
        return 8 * budgets - taken - np.log2([message.rows for message in messages])

    def _with_coded_durations(self, analysis: Analysis) -> Analysis:
        return replace(
            analysis, choices=tuple(map(self.coder.quantize_durations, analysis.choices))
        )

    def _finest_pitch_that_fits(self, analysis: Analysis) -> Analysis:
        fitting = filter(self._fits, reversed(analysis.choices))
        return analysis.with_message(next(fitting, analysis.choices[0]))

    def _lean_enough(self, analysis: Analysis) -> Analysis:
        """With the first message of `_leaner` that fits without detail, or else the smallest."""
        tried = []
        for message in _leaner(analysis.message):
            if self._fits(message):
                return analysis.with_message(message)
            tried.append(message)
        return analysis.with_message(min(tried, key=self.coder.size))


class _LevelSearch:
    """Finds how many codes fit, for all the recordings of a batch at once."""

    def __init__(self, coder: Coder, quantize: Quantize, analyses: Sequence[Analysis]) -> None:
        self._coder, self._quantize = coder, quantize
        self._latents = pad_together([analysis.latents for analysis in analyses])
        self._tokens = Tokens.from_messages([analysis.message for analysis in analyses])
        frame_counts = torch.tensor([analysis.message.rows for analysis in analyses])
        self._is_inside = torch.arange(self._latents.shape[1]) < frame_counts[:, None]
        #: For each recording, by rate level: the bits of each of its latent frames.
        self._frame_bits = [{0: np.zeros(analysis.message.rows)} for analysis in analyses]

    def affordable_codes(self, spare_bits: np.ndarray) -> list[int]:
        """For each recording, the most codes that its bits pay for."""
        spare, highest = np.maximum(spare_bits, 0), self._latents.shape[2]
        fitting = np.zeros(len(spare), np.int64)  # the highest level that is known to fit
        too_high = np.where(spare > 0, highest + 1, 1)  # the lowest that is known not to
        guess = np.full(len(spare), highest // 2)
        while (is_searching := too_high - fitting > 1).any():
            guess = np.where(is_searching, guess.clip(fitting + 1, too_high - 1), fitting)
            spent = self._total_bits(guess)
            fitting = np.where(spent <= spare, guess, fitting)
            too_high = np.where(spent <= spare, too_high, guess)
            growth = (spare / np.maximum(spent, 1e-3)) ** (1 / _GROWTH)
            guess = np.minimum(guess * growth, highest).astype(np.int64)
        return list(map(_with_first_frames_raised, self._frame_bits, fitting.tolist(), spare))

    def _total_bits(self, rate_levels: np.ndarray) -> np.ndarray:
        """``(B,)``: what each recording's codes take when all its frames have this rate level."""
        tried = list(zip(self._frame_bits, rate_levels.tolist(), strict=True))
        # A recording whose bits are known at its level gets no codes, which cost no time.
        new_levels = torch.tensor([0 if level in known else level for known, level in tried])
        if new_levels.any():
            levels = new_levels[:, None] * self._is_inside
            codes = self._quantize(self._latents, levels).long()
            bits = frame_bits(self._coder, replace(self._tokens, codes=codes, rate_levels=levels))
            for (known, level), own_bits in zip(tried, bits, strict=True):
                known.setdefault(level, own_bits[: len(known[0])])
        return np.array([known[level].sum() for known, level in tried])


def _with_first_frames_raised(bits: dict[int, np.ndarray], level: int, spare: float) -> int:
    """The codes of a rate level that fits, and one more for as many first frames as then fit."""
    count = level * len(bits[level])
    if level + 1 not in bits or not spare:
        return count
    extra_bits = np.maximum.accumulate((bits[level + 1] - bits[level]).cumsum())
    return count + int(np.searchsorted(extra_bits, spare - bits[level].sum(), "right"))


def _with_pitch_to_match(analysis: Analysis, code_count: int) -> Analysis:
    rate_level = code_count / analysis.message.rows
    if rate_level < _COARSE_BELOW:
        return analysis.with_message(analysis.choices[0])
    if rate_level > _FINE_ABOVE:
        return analysis.with_message(analysis.choices[-1])
    return analysis.with_message(analysis.message)


def _leaner(message: Message) -> Iterator[Message]:
    """The message, then without each layer that speech can do without, then with rough pitch."""
    yield message
    message = replace(message, syllables=())
    yield message
    message = replace(message, voices=tuple(voice._replace(vector=()) for voice in message.voices))
    yield message
    yield with_accents(message)
