"""What an encoder is given, and what it offers, in this design and in the first generation's."""

from typing import ClassVar, NamedTuple

from torch import Tensor

from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.models.neural.streaming import StreamingState


class EncoderInput(NamedTuple):
    """What the sender knows of L latent frames, and the receiver does not.

    In a call, ``bands`` and ``f0`` go on beyond those frames, for the encoder to look ahead.

    Attributes:
        bands: ``(B, 4L, 40)`` log amplitudes.
        f0: ``(B, 4L)`` in Hz, 0 where unvoiced.
        asr_hidden: The recogniser's last layer.
        pause_probability: ``(B, 2L)`` by the recogniser's posteriors.
        voice_colour: ``(B, L, 40)`` the mean spectrum that the generator adds for the voice.
    """

    bands: Tensor
    f0: Tensor
    asr_hidden: Tensor
    pause_probability: Tensor
    voice_colour: Tensor


class EncoderNetwork(StoredNetwork):
    """Finds the voice, and the latents that hold what the phones and the pitch leave out."""

    #: The kinds of recogniser and of generator that it can be trained with.
    partners: ClassVar[tuple[str, ...]]
    #: The resolutions of pitch that its latents go with, as indexes into the model's.
    pitch_resolutions: ClassVar[tuple[int, ...]]
    #: Samples that it looks ahead beyond the recogniser.
    look_ahead: float

    @property
    def voice_change_cost(self) -> float:
        """How unlike two phrases must be to get a voice each. See `find_voices`."""
        raise NotImplementedError

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        """``(B, L, voice_size)`` evidence about the voice, which is then averaged over speech.

        It does not depend on the level. ``bands`` is ``(B, 4L, 40)``; see `Conditions`.
        """
        raise NotImplementedError

    def forward(
        self, inputs: EncoderInput, conditions: Conditions, state: StreamingState | None = None
    ) -> Tensor:
        """The ``(B, L, detail_depth)`` latents, given the other layers as the receiver has them."""
        raise NotImplementedError
