"""From samples to pieces, for networks that keep no state."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

from torch import Tensor

from vlbr_torch.audio.features import Speech
from vlbr_torch.bitstream.v2.packets import voice_places
from vlbr_torch.coding.live.waits import wait
from vlbr_torch.coding.sender import Listener, Sender
from vlbr_torch.coding.splice import crop
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import PieceSender, Recognition
from vlbr_torch.message import Message, Voice

#: Samples after a frame that its pitch and its envelope depend on.
_ANALYSIS_LOOK_AHEAD = 800


class KnownVoice:
    """The voice as a receiver knows it, who is sent a few values with each packet."""

    def __init__(self, length: int) -> None:
        self._length, self._count = length, 0
        self._values: dict[int, int] = {}

    def update(self, voice: Voice) -> Voice:
        """What is known once the next packet has told of this voice. Unknown values are 0."""
        size = len(voice.vector)
        self._values |= {
            at: voice.vector[at] for at in voice_places(self._count, self._length, size)
        }
        self._count += 1
        return voice._replace(vector=tuple(self._values.get(at, 0) for at in range(size)))


class WindowedSender(PieceSender):
    """Analyses a whole window for each piece of ``length`` samples, at a pitch ``resolution``."""

    def __init__(self, sender: Sender, length: int, resolution: int) -> None:
        needed = _ANALYSIS_LOOK_AHEAD + sender.recognizer.look_ahead + sender.encoder.look_ahead
        self._sender, self._resolution = sender, resolution
        self._windower = Windower(length, wait(needed, length))
        self._listener = Listener(sender.recognizer)
        self._follow_voice, self._known = sender.encoder.follow_voice(), KnownVoice(length)

    def push(self, samples: Tensor) -> list[Message]:
        return list(map(self._piece, self._windower.push(samples)))

    def flush(self) -> list[Message]:
        return list(map(self._piece, self._windower.flush()))

    def _piece(self, window: Window) -> Message:
        listen, voices = partial(self._listener.listen, window), partial(self._voices, window)
        only = [] if self._sender.encoder.resolution is None else [self._resolution]
        fit = itemgetter(0 if only else self._resolution)
        (message,) = self._sender.send([window.samples], fit, listen, voices, only)
        if self._windower.block % message.hop:
            raise VlbrError(f"a packet must last whole frames, here of {message.hop} samples")
        return crop(replace(message, states=(), voicing=()), window.start, window.end)

    def _voices(
        self, window: Window, speech: Speech, heard: Recognition
    ) -> list[tuple[Voice, ...]]:
        return [(self._known.update(self._follow_voice(speech, heard, window.start, window.end)),)]
