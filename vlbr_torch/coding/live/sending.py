"""From samples to pieces."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

from torch import Tensor

from vlbr_torch.audio import pitch
from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.features import Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.live.packets import voice_places
from vlbr_torch.coding.live.waits import wait
from vlbr_torch.coding.sender import Listener, Sender
from vlbr_torch.coding.splice import crop
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import PieceSender, Recognition, StreamingEncoder
from vlbr_torch.message import Message, Voice


def start_sending(sender: Sender, length: int, resolution: int) -> PieceSender:
    """The sender of one transmission, in pieces of ``length`` samples at a pitch ``resolution``."""
    if follower := sender.encoder.follow(sender.recognizer):
        return StatefulSender(sender, follower, length, resolution)
    return WindowedSender(sender, length, resolution)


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


class _BlockSender(PieceSender):
    """Makes a piece of each ``length`` samples, once ``look_ahead`` more have come."""

    def __init__(self, sender: Sender, length: int, resolution: int, look_ahead: int) -> None:
        self._sender, self._resolution = sender, resolution
        self._windower, self._known = Windower(length, look_ahead), KnownVoice(length)

    def push(self, samples: Tensor) -> list[Message]:
        return list(map(self._piece, self._windower.push(samples)))

    def flush(self) -> list[Message]:
        return list(map(self._piece, self._windower.flush()))

    def _piece(self, window: Window) -> Message:
        raise NotImplementedError


class StatefulSender(_BlockSender):
    """Gives a `StreamingEncoder` each frame once. Only the analysis looks at a window."""

    def __init__(
        self, sender: Sender, follower: StreamingEncoder, length: int, resolution: int
    ) -> None:
        analysis = pitch.LOOK_AHEAD - FEATURE_HOP  # a row's last frame is centred before its end
        super().__init__(sender, length, resolution, follower.look_ahead + analysis)
        self._follower, self._ahead = follower, 0  # frames given beyond the last piece

    def _piece(self, window: Window) -> Message:
        speech = self._sender.features([window.samples])
        hop, frames = speech.features.hop, speech.features.f0.shape[1]
        first = window.start // hop + self._ahead
        end = min(frames, frame_count(window.end + self._follower.look_ahead, hop))
        if first < end:
            self._follower.hear(speech, slice(first, end), end == frames)
        self._ahead = end - window.end // hop
        span = range(window.start, window.end)
        return self._follower.piece(speech, span, self._resolution, self._known.update)


class WindowedSender(_BlockSender):
    """Runs the networks on a whole window for each piece, for those that keep no state."""

    def __init__(self, sender: Sender, length: int, resolution: int) -> None:
        analysis = FEATURE_HOP * frame_count(pitch.LOOK_AHEAD, FEATURE_HOP)
        needed = analysis + sender.recognizer.look_ahead + sender.encoder.look_ahead
        super().__init__(sender, length, resolution, wait(needed, length))
        self._listener = Listener(sender.recognizer)
        self._follow_voice = sender.encoder.follow_voice()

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
