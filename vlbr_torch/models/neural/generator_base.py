"""From a generator's prediction to vocoder parameters, in this design and the one before."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, DB, FEATURE_HOP, loudness, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import DETAIL_HOP, Message
from vlbr_torch.models.neural.conditions import Conditions, lay_out, level_of
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, frames_covering
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.models.neural.quantizer import Quantizer
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.pitch.knots import to_hertz
from vlbr_torch.tokens import Tokens

#: Bands of aperiodicity.
NOISE_BANDS = 21

_MUTED = -200.0  # a log gain that float32 rounds to zero
#: No recording within full scale has a frame that is louder, or whose bands lie further apart.
_LOUDEST, _WIDEST_RANGE = 9 / DB, 200 / DB
_HIGHEST_CENTS = 7200.0


class Prediction(NamedTuple):
    """The generator's output for T frames of 10 ms.

    Attributes:
        mean: ``(B, T, 120)`` mel-cepstra relative to the level, deltas and delta-deltas.
        variance: The same shape. Only its ratios matter, so the static part is 1.
        aperiodicity: ``(B, T, NOISE_BANDS)``, as in `Features`.
        voicing: ``(B, T)`` log odds.
        cents: ``(B, T)`` the message's pitch, with the small movements that phones cause.
    """

    mean: Tensor
    variance: Tensor
    aperiodicity: Tensor
    voicing: Tensor
    cents: Tensor


class GeneratorNetwork(StoredNetwork, Synthesizer):
    """A subclass's ``forward`` takes `Conditions` and gives a `Prediction`.

    Args:
        sharpening: Strength of the formant post-filter; 0 is none.
        periodicity: Factor on the log aperiodicity; above 1, voiced sounds get less noise.
        detail_depth, voice_size: See `Sizes`.
        options: The subclass's own, to be stored.
    """

    follows_pitch = True
    #: Its steps are part of what the codes mean, so it is stored with the generator.
    quantizer: Quantizer
    #: From a voice's vector to its mean spectrum.
    colour: nn.Linear
    #: The level index and the vector for a message that sends none.
    usual_level: Tensor
    usual_voice: Tensor

    def __init__(
        self,
        sharpening: float,
        periodicity: float,
        detail_depth: int,
        voice_size: int,
        **options: Any,
    ) -> None:
        super().__init__(
            sharpening=float(sharpening),
            periodicity=float(periodicity),
            detail_depth=detail_depth,
            voice_size=voice_size,
            **options,
        )
        self.register_buffer("usual_level", torch.tensor(32.0))
        self.register_buffer("usual_voice", torch.zeros(voice_size))

    def conditions(self, messages: Sequence[Message] | Tokens) -> Conditions:
        """The network's input for messages or for their tokens, on its device."""
        device = self.usual_voice.device
        if isinstance(messages, Tokens):
            return lay_out(messages.to(device), self.usual_level, self.usual_voice)
        return self._conditions_from_cpu(Tokens.from_messages(messages))

    def _conditions_from_cpu(self, tokens: Tokens) -> Conditions:
        """These have no lengths unless they are padded."""
        conditions = self.conditions(tokens)
        is_padded = len(frames_covering(tokens.lengths, DETAIL_HOP).unique()) > 1
        return conditions if is_padded else conditions._replace(lengths=None)

    @eager_fp32
    def trajectories(self, conditions: Conditions) -> Features:
        """Batched vocoder parameters, differentiable in the weights and the conditions."""
        level, lengths = conditions.level.repeat_interleave(FRAMES_PER_LATENT, 1), None
        if conditions.lengths is not None:
            lengths = conditions.lengths * FRAMES_PER_LATENT
            frame = torch.arange(level.shape[1], device=level.device)
            level = level.masked_fill(frame >= lengths[:, None], _MUTED)
        return self.render(self(conditions), level, lengths)

    def render(self, prediction: Prediction, level: Tensor, lengths: Tensor | None) -> Features:
        """MLPG and the formant post-filter, at the ``(B, T)`` level. ``lengths`` counts frames."""
        mcep = ops.mlpg(prediction.mean, prediction.variance, lengths)
        order = torch.arange(BANDS, device=mcep.device)
        sharpened = mcep * (1 + self.options["sharpening"] * ((order - 1) / 8).clamp(0, 1))
        level = torch.where(level > level_of(0.5), level, _MUTED)  # index 0 is digital silence
        gain = level + loudness(to_bands(mcep)) - loudness(to_bands(sharpened))
        return Features(
            mcep=_without_impossible_frames(sharpened + gain[..., None] * (order == 0)),
            f0=to_hertz(prediction.cents.clamp_max(_HIGHEST_CENTS)) * (prediction.voicing > 0),
            aperiodicity=prediction.aperiodicity * self.options["periodicity"],
            hop=FEATURE_HOP,
        )

    @eager_fp32
    def generate_from_tokens(self, tokens: Tokens) -> Features:
        if self.options.get("from_text") and any(map(_lacks_labels, tokens.to_messages())):
            raise VlbrError("conventional contexts need the text: the message has no stress labels")
        return self.trajectories(self._conditions_from_cpu(tokens))

    def generate_batch(self, messages: Sequence[Message]) -> Features:
        return self.generate_from_tokens(Tokens.from_messages(messages))

    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """Each message's vocoder parameters, as they would be for that message alone."""
        samples = [message.samples for message in messages]
        return Speech(samples, self.generate_batch(messages)).utterances()


def _lacks_labels(message: Message) -> bool:
    return not message.syllables and any(message.vowels)


def _without_impossible_frames(mcep: Tensor) -> Tensor:
    """Mute the frames of ``(B, T, 40)`` that no sender's codes give. They would be a blast."""
    bands = to_bands(mcep.detach())
    possible = (loudness(bands) < _LOUDEST) & (bands.amax(2) - bands.amin(2) < _WIDEST_RANGE)
    silence = _MUTED * (torch.arange(BANDS, device=mcep.device) == 0)
    return torch.where(possible[..., None], mcep, silence.to(mcep.dtype))
