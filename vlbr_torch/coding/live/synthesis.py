"""From chunks to features, for synthesisers that keep no state."""

from dataclasses import replace

from vlbr_torch.audio.features import Features
from vlbr_torch.coding.receiver import Receiver
from vlbr_torch.coding.splice import join
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.message import Message

_REMEMBERED = 15_360  # samples that the synthesiser sees before the newest chunk


class WindowedSynthesizer(PieceSynthesizer):
    """Generates a window for each chunk. ``held_back`` samples include the vocoder's frame."""

    def __init__(self, receiver: Receiver, held_back: int) -> None:
        self._receiver, self._held_back = receiver, held_back
        self._chunks: list[Message] = []
        self._done = 0  # samples of `_chunks` whose frames have been given
        self._rest: list[Features] = []

    def push(self, chunk: Message) -> list[Features]:
        while sum(chunk.samples for chunk in self._chunks[1:]) >= _REMEMBERED:
            self._done -= self._chunks.pop(0).samples
        self._chunks.append(chunk)
        message = join(self._chunks)
        if len(message.syllables) != sum(message.vowels):
            message = replace(message, syllables=())
        features = self._receiver.features(message)
        hop, first = features.hop, self._done // features.hop
        end = max(first, (message.samples - max(0, self._held_back - hop)) // hop)
        self._done, self._rest = end * hop, [features.select(slice(end, None))]
        return [features.select(slice(first, end))]

    def flush(self) -> list[Features]:
        return self._rest
