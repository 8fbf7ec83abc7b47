"""What a backbone, a recogniser and a synthesiser must offer. See ``docs/extending.md``."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor, nn

from vlbr_torch.audio.features import Features, Speech, stack
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.tokens import Tokens

__all__ = ["PHONES", "Alignment", "Backbone", "Features", "Recognizer", "Synthesizer"]

#: Samples in a frame of phone posteriors.
POSTERIOR_HOP = 320


class Backbone(Protocol):
    """The trunk of a network: any ``nn.Module`` whose constructor takes ``inputs``."""

    #: Frames after its own that an output frame depends on; ``math.inf`` rules out live coding.
    look_ahead: float

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(B, T, inputs)`` to ``(B, T, width)``. ``lengths`` is ``(B,)`` frames, if padded."""


class AcousticScores(NamedTuple):
    """What a neural recogniser computes before its search.

    Attributes:
        log_posterior: ``(B, T, phones, states)``, every 20 ms.
        hidden: Its last layer, which the encoder reads.
    """

    log_posterior: Tensor
    hidden: Tensor


class StatePosteriors(NamedTuple):
    """``(B, T, phones, states)`` log probabilities, and the samples in one of their frames."""

    log_posterior: Tensor
    hop: int


class Recognition(NamedTuple):
    """What a recogniser made of a batch. Only a neural one gives more than the alignments.

    Attributes:
        alignments: Each recording's phones and durations.
        path: ``(B, T)`` the best sequence of states, which a later search can go on from.
        scores: What was searched.
    """

    alignments: list[Alignment]
    path: Tensor | None = None
    scores: AcousticScores | None = None


class Recognizer(nn.Module):
    """From features to phones and their durations. Only `recognize` is required."""

    look_ahead: float = math.inf  # samples; live coding needs it finite

    def recognize(self, features: Sequence[Features]) -> list[Alignment]:
        """Phones that cover each utterance, in frames of a whole number of the features' hops."""
        raise NotImplementedError

    def recognize_batch(self, speech: Speech, decided: Tensor | None = None) -> Recognition:
        """`recognize` for a padded batch, whose paths begin with any ``(B, T)`` states decided."""
        return Recognition(self.recognize(speech.utterances()))

    def posteriors(self, features: Features) -> Tensor:
        """``(B, T, phones)`` probabilities every 20 ms for a batch, with gradients."""
        raise VlbrError("the recogniser gives no posteriors, which `relax` and `align` need")

    def state_posteriors(self, speech: Speech) -> StatePosteriors:
        """What forced alignment searches. By default, `posteriors` with one state to a phone."""
        return StatePosteriors(self.posteriors(speech.features).log()[..., None], POSTERIOR_HOP)


class PieceSynthesizer:
    """Synthesises one live transmission, chunk by chunk. A chunk is the message of one packet.

    The frames that it gives follow on from each other, and have their final F0.
    """

    #: If false, `lose` is never called: what is lost is made up from the chunks around it.
    conceals = False

    def push(self, chunk: Message) -> list[Features]:
        """The frames that this chunk completes."""
        raise NotImplementedError

    def lose(self, samples: int) -> list[Features]:
        """As `push`, for whole packets that did not come. There is a chunk before and after."""
        raise NotImplementedError

    def flush(self) -> list[Features]:
        """The frames held back, which make ``ceil(samples / hop)`` in all."""
        raise NotImplementedError


class Synthesizer(nn.Module):
    """From messages to the vocoder's parameters. Only `generate` is required."""

    look_ahead: float = math.inf  # samples; live decoding needs it finite
    #: If false, the F0 generated only tells which frames are voiced, and the message's replaces it.
    follows_pitch = False

    @property
    def pitch_codes(self) -> tuple[int, ...]:
        """The places, in a row of the detail, of the codes that carry more pitch than spectrum."""
        return ()

    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """For each message, ``ceil(samples / hop)`` frames. Its pitch is given as knots."""
        raise NotImplementedError

    def generate_batch(self, messages: Sequence[Message]) -> Features:
        """`generate`, as a padded ``(B, T, ...)`` batch."""
        generated = self.generate(messages)
        for features, message in zip(generated, messages, strict=True):
            wanted = math.ceil(message.samples / features.hop)
            if len(features.f0) != wanted:
                raise VlbrError(f"the synthesiser gave {len(features.f0)} frames, not {wanted}")
        return stack(generated, max(len(features.f0) for features in generated))

    def generate_from_tokens(self, tokens: Tokens) -> Features:
        """`generate_batch` for tokens on the CPU. A synthesiser that reads tensors overrides it."""
        return self.generate_batch(tokens.to_messages())

    def follow(self, length: int) -> PieceSynthesizer | None:
        """Its own live form for packets of ``length`` samples, or none to `generate` windows."""
        return None
