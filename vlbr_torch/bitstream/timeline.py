"""What a receiver that has the phones and their durations knows about any moment."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.message import DETAIL_HOP, Message
from vlbr_torch.phonetics.phones import PhoneSet

Integers = NDArray[np.int64]


class Timeline:
    """Phones laid out in time.

    Attributes:
        phones: ``(P,)`` indexes.
        phone_set: What they are indexes into.
        durations: ``(P,)`` frames.
        starts, ends: ``(P,)`` each, in samples. The last end is a whole number of frames.
    """

    def __init__(
        self,
        phones: Sequence[int],
        durations: Sequence[int],
        hop: int,
        samples: int,
        phone_set: PhoneSet,
    ) -> None:
        self.hop, self.samples, self.phone_set = hop, samples, phone_set
        self.phones: Integers = np.array(phones, dtype=np.int64)
        self.durations: Integers = np.array(durations, dtype=np.int64)
        lengths = self.durations * hop
        self.ends: Integers = np.cumsum(lengths)
        self.starts: Integers = self.ends - lengths

    @classmethod
    def of(cls, message: Message) -> "Timeline":
        """Return the timeline of a message."""
        phone_set = message.sizes.phone_set
        return cls(message.phones, message.durations, message.hop, message.samples, phone_set)

    @property
    def classes(self) -> Integers:
        """The ``(P,)`` broad classes of the phones."""
        return np.array(self.phone_set.broad_classes)[self.phones]

    @property
    def rows(self) -> int:
        """The number of rows in the detail layer."""
        return frame_count(self.samples, DETAIL_HOP)

    def position(self, times: Integers) -> Integers:
        """Return the position of the phone at each sample. The first and last have no outer end."""
        return np.searchsorted(self.ends[:-1], times, side="right")

    def covered(self, chosen: ArrayLike, begins: Integers, ends: Integers) -> Integers:
        """Count the samples from each begin to each end that lie in the ``(P,)`` chosen phones."""
        flags = np.asarray(chosen, dtype=np.int64)
        lengths = (self.ends - self.starts) * flags
        before = np.cumsum(lengths) - lengths
        times = np.clip(np.stack([begins, ends]), 0, self.ends[-1])
        positions = self.position(times)
        elapsed = before[positions] + flags[positions] * (times - self.starts[positions])
        return elapsed[1] - elapsed[0]
