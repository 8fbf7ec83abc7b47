"""The voice as a live receiver knows it. Each packet carries only a few of its values."""

from vlbr_torch.bitstream.live.packets import voice_indexes
from vlbr_torch.message import Voice


class KnownVoice:
    """Follows one transmission, in packets of ``length`` samples."""

    def __init__(self, length: int) -> None:
        self._length, self._packets = length, 0
        self._values: dict[int, int] = {}

    def update(self, voice: Voice) -> Voice:
        """What is known once the next packet has told of this voice. Unknown values are 0."""
        size = len(voice.vector)
        for index in voice_indexes(self._packets, self._length, size):
            self._values[index] = voice.vector[index]
        self._packets += 1
        return voice._replace(vector=tuple(self._values.get(index, 0) for index in range(size)))
