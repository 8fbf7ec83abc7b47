"""The ways to send a message whose detail is the sender's own, at each rate level."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.codec import array_to_rows, sent_mask
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail
from vlbr_torch.bitstream.detail.entropy_model import FACTOR_BITS
from vlbr_torch.bitstream.detail.learned import LearnedDetail
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.message import DEAD_ZONE, FINENESS, Message


def at_depth(coder: Coder, message: Message, depth: int) -> Message:
    """Bring a message with the sender's full detail to a rate level, which is 0 for no detail."""
    if not coder.detail.uniform_levels:
        return Ladder(coder, message).message(depth * message.rows)
    return replace(message, detail=tuple(row[:depth] for row in message.detail) if depth else ())


def detail_bits(coder: Coder, message: Message) -> NDArray[np.float64]:
    """Return the ``(R, D)`` bits of a message's embedded detail codes."""
    assert isinstance(coder.detail, EmbeddedDetail)
    return coder.detail.code_bits(Timeline.of(message), np.array(message.detail, np.int64))


def quantize(coder: Coder, fine: NDArray[np.int32], depths: Integers) -> Integers:
    """Return the ``(R, D)`` codes at ``(R,)`` rate levels, from steps of 1 / ``FINENESS``."""
    assert isinstance(coder.detail, LearnedDetail)
    unit, gains = FINENESS << FACTOR_BITS, coder.detail.model.weights["gains"][depths]
    codes = (abs(fine) * gains + int(unit * (0.5 - DEAD_ZONE))) // unit
    sent = sent_mask(depths, coder.detail.max_level)
    return np.sign(fine) * codes.clip(None, coder.detail.max_code) * sent


class Ladder:
    """All the ways to send a message whose detail is the sender's, in steps of 1 / ``FINENESS``."""

    def __init__(self, coder: Coder, message: Message) -> None:
        self._coder, self._message = coder, message
        self._fine = np.array(message.detail, np.int32).reshape(-1, coder.detail.max_level)

    def message(self, codes: int) -> Message:
        """With that many codes in all. The first rows get one more than the rest."""
        rows = array_to_rows(*self._quantized(codes)) if codes else ()
        return replace(self._message, detail=rows)

    def bits(self, depth: int) -> NDArray[np.float64]:
        """``(R,)``: what each row takes when all have this depth."""
        sent = self._quantized(depth * len(self._fine))
        return self._coder.detail.row_bits(Timeline.of(self._message), *sent)

    def _quantized(self, codes: int) -> tuple[Integers, Integers]:
        depth, extra = divmod(codes, len(self._fine))
        depths = depth + (np.arange(len(self._fine)) < extra)
        return quantize(self._coder, self._fine, depths), depths
