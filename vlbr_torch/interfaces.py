"""What a backbone, a recogniser, an encoder and a synthesiser must offer.

`vlbr_torch.coding` knows a model through these alone. ``docs/extending.md`` shows how to use them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message, Voice
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PHONES

__all__ = ["PHONES", "Alignment", "Backbone", "Features", "Recognizer", "Synthesizer"]


class Backbone(Protocol):
    """The trunk of a network: any ``nn.Module`` whose constructor takes ``inputs``."""

    #: Frames after its own that an output frame depends on; ``math.inf`` rules out live coding.
    look_ahead: float

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(B, T, inputs)`` to ``(B, T, width)``. ``lengths`` is ``(B,)`` frames, if padded."""


class Recognition(NamedTuple):
    """What a recogniser made of a batch."""

    alignments: list[Alignment]
    states: Tensor | None = None  # (B, T) the best path, for the next window to go on from
    hidden: Tensor | None = None  # (B, T, width) its last layer, for the encoder


class Recognizer(nn.Module):
    """From features to phones and their durations. Only `recognize` is required."""

    look_ahead: float = math.inf  # samples; live coding needs it finite

    def recognize(self, features: Sequence[Features]) -> list[Alignment]:
        """Phones that cover each utterance, in frames of a whole number of the features' hops."""
        raise NotImplementedError

    def listen(self, speech: Speech, decided: Tensor | None = None) -> Recognition:
        """`recognize` for a batch, whose paths may have to begin with the states ``decided``."""
        return Recognition(self.recognize(speech.utterances()))

    def posteriors(self, features: Features) -> Tensor:
        """``(B, T, phones)`` probabilities every 20 ms for a batch, with gradients."""
        raise VlbrError("the recogniser gives no posteriors, which `relax` needs")


class StreamingEncoder:
    """A sender's networks in one live transmission, which keep their state from piece to piece."""

    look_ahead: int  # samples beyond a piece whose frames it needs

    def hear(self, speech: Speech, frames: slice, last: bool) -> None:
        """Take the next frames of a window, in whole rows. ``last`` says that none follow."""
        raise NotImplementedError

    def piece(
        self, speech: Speech, span: range, resolution: int, known: Callable[[Voice], Voice]
    ) -> Message:
        """The next piece, for a ``span`` of the latest window's samples; see `PieceSender`.

        ``known`` gives a voice as the receiver has it.
        """
        raise NotImplementedError


class Encoder(nn.Module):
    """Sends what phones and pitch leave out. This one, for HMM models, adds only the voicing."""

    look_ahead: float = math.inf  # samples beyond the recogniser's
    sends_voicing = True
    #: The one resolution of pitch that a file's detail goes with, if it does not suit them all.
    resolution: int | None = None

    def voices(self, speech: Speech, heard: Recognition) -> list[tuple[Voice, ...]]:
        """Each recording's speaker layer."""
        return [()] * len(speech.samples)

    def follow_voice(self) -> Callable[[Speech, Recognition, int, int], Voice]:
        """For one live call: a function that gives the voice between two samples of each window."""
        raise NotImplementedError

    def follow(self, recognizer: Recognizer) -> StreamingEncoder | None:
        """Its own live form beside this recogniser, or none to have windows analysed."""
        return None

    def at_usual_level(self, features: Features, voices: tuple[Voice, ...]) -> Features:
        """One utterance without the changes of level that its ``voices`` send."""
        return features

    def detail(
        self, speech: Speech, heard: Recognition, messages: Sequence[Message]
    ) -> list[tuple[tuple[int, ...], ...]]:
        """Each message's detail layer at full depth, given its other layers."""
        return [()] * len(messages)

    def relax(self, speech: Speech, recognizer: Recognizer, depth: int) -> Any:
        """The synthesiser's input for a batch, as tensors with gradients."""
        raise VlbrError("relax needs a model with a neural generator")


class PieceSender:
    """One live transmission, from samples to *pieces*: the messages of consecutive packets.

    A piece has the packet's length, knots, full detail, and one voice as the receiver knows it
    (see `vlbr_torch.coding.live.sending.KnownVoice`). It has no states and no voicing.
    """

    def push(self, samples: Tensor) -> list[Message]:
        """The pieces that these ``(N,)`` samples complete, but never one that uses them up."""
        raise NotImplementedError

    def flush(self) -> list[Message]:
        """The remaining pieces, of which the last can be short."""
        raise NotImplementedError


class PieceSynthesizer:
    """One live transmission, from pieces to consecutive frames that have their final F0."""

    #: If false, `lose` is never called: what is lost is made up from the pieces around it.
    conceals = False

    def push(self, piece: Message) -> list[Features]:
        """The frames that this piece completes."""
        raise NotImplementedError

    def lose(self, samples: int) -> list[Features]:
        """As `push`, for whole packets that did not come. There is a piece before and after."""
        raise NotImplementedError

    def flush(self) -> list[Features]:
        """The frames held back, which make ``ceil(samples / hop)`` in all."""
        raise NotImplementedError


class Synthesizer(nn.Module):
    """From messages to the vocoder's parameters."""

    look_ahead: float = math.inf  # samples; live decoding needs it finite
    #: If false, the F0 generated only tells which frames are voiced, and the message's replaces it.
    follows_pitch = False

    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """For each message, ``ceil(samples / hop)`` frames. Its pitch is given as knots."""
        raise NotImplementedError

    def follow(self, length: int) -> PieceSynthesizer | None:
        """Its own live form for packets of ``length`` samples, or none to `generate` windows."""
        return None
