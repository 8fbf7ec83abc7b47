"""What a `Coder` needs of the codec of its detail layer.

The layer has a row of integer codes for every 40 ms. A row's rate level is its number of codes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import chain
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.message import Message

#: The layer as a `Message` holds it. It is empty if the message has no detail.
Rows = tuple[tuple[int, ...], ...]


class DetailCodec(ABC):
    """Writes, reads and prices detail codes, given the phones. It never quantises.

    Attributes:
        kind: The kind under which a model stores a coder with this codec.
        file_mark: The first four bits of that coder's files.
        uniform_levels: Whether all the rows of a message must be equally long.
        max_code: The largest magnitude of a code.
        max_level: The highest rate level.
    """

    kind: ClassVar[str]
    file_mark: ClassVar[int]
    uniform_levels: ClassVar[bool]
    max_code: ClassVar[int]
    max_level: int

    @abstractmethod
    def validate(self, message: Message) -> None:
        """Raise `VlbrError` unless this codec can hold the message's rows exactly."""

    @abstractmethod
    def code_file(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        """Pass a file's rate levels and codes through a channel. A reader passes no ``rows``."""

    @abstractmethod
    def code_packet(self, channel: Channel, timeline: Timeline, rows: Rows) -> Rows:
        """Do the same for a live packet, whose rows all have one rate level."""

    @abstractmethod
    def row_bits(
        self, timeline: Timeline, codes: Integers, rate_levels: Integers
    ) -> NDArray[np.float64]:
        """Return the ``(R,)`` bits of a file's rows, without the few that state the rate levels.

        Args:
            timeline: The phones of the message.
            codes: ``(R, D)``, zero beyond each row's rate level. ``D`` is at most ``max_level``.
            rate_levels: ``(R,)``, at most ``D``, and all equal if ``uniform_levels`` is true.
        """

    def stored_arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that a model stores for this codec, besides priors and tables."""
        return {}


def rows_to_array(rows: Sequence[Sequence[int]], width: int) -> tuple[Integers, Integers]:
    """Return the ``(R, width)`` codes, padded with zeros, and the ``(R,)`` rate levels."""
    rate_levels = np.array([len(row) for row in rows], np.int64)
    codes = np.zeros((len(rows), width), np.int64)
    codes[sent_mask(rate_levels, width)] = np.fromiter(chain.from_iterable(rows), np.int64)
    return codes, rate_levels


def array_to_rows(codes: Integers, rate_levels: Integers) -> Rows:
    """Invert `rows_to_array`. If no row has a code, there are no rows."""
    if not rate_levels.any():
        return ()
    pairs = zip(codes, rate_levels.tolist(), strict=True)
    return tuple(tuple(row[:rate_level].tolist()) for row, rate_level in pairs)


def sent_mask(rate_levels: Integers, width: int) -> NDArray[np.bool_]:
    """Return ``(R, width)`` flags that are true within each row's rate level."""
    return np.arange(width) < rate_levels[:, None]
