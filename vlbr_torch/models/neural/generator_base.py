"""What the generators of every generation share: from a prediction to vocoder parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, DB, FEATURE_HOP, loudness, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import Message
from vlbr_torch.models.neural.conditions import (
    FRAMES_PER_LATENT,
    Conditions,
    conditions_of,
    level_of,
)
from vlbr_torch.models.neural.network import StoredNetwork, group_frames
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.phones import is_vowel
from vlbr_torch.prosody.pitch.knots import to_hertz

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

    def sent(self, codes: Tensor, depth: Tensor) -> Tensor:
        """What ``(B, R)`` depths send of an encoder's ``(B, R, detail_depth)``, unrounded."""
        return codes * (torch.arange(codes.shape[2], device=codes.device) < depth[..., None])

    def conditions(self, messages: Sequence[Message]) -> Conditions:
        """The network's input for these messages, on its device."""
        return conditions_of(
            messages, self.usual_level, self.usual_voice, self.options["detail_depth"]
        )

    @eager_fp32
    def trajectories(self, given: Conditions) -> Features:
        """Batched vocoder parameters, differentiable in the weights and the conditions."""
        lengths = None if given.lengths is None else given.lengths * FRAMES_PER_LATENT
        level = given.level.repeat_interleave(FRAMES_PER_LATENT, 1)
        if lengths is not None:
            frame = torch.arange(level.shape[1], device=level.device)
            level = level.masked_fill(frame >= lengths[:, None], _MUTED)
        return self.render(self(given), level, lengths)

    def render(self, predicted: Prediction, level: Tensor, lengths: Tensor | None) -> Features:
        """MLPG and the post-filter, at the ``(B, T)`` level. ``lengths`` counts frames."""
        mcep = ops.mlpg(predicted.mean, predicted.variance, lengths)
        order = torch.arange(BANDS, device=mcep.device)
        sharp = mcep * (1 + self.options["sharpening"] * ((order - 1) / 8).clamp(0, 1))
        level = torch.where(level > level_of(level.new_full((), 0.5)), level, _MUTED)
        gain = level + loudness(to_bands(mcep)) - loudness(to_bands(sharp))
        return Features(
            _without_impossible_frames(sharp + gain[..., None] * (order == 0)),
            to_hertz(predicted.cents.clamp_max(_HIGHEST_CENTS)) * (predicted.voicing > 0),
            predicted.aperiodicity * self.options["periodicity"],
            FEATURE_HOP,
        )

    @eager_fp32
    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """Each message's vocoder parameters, as they would be for that message alone."""
        unlabelled = (any(map(is_vowel, each.phones)) and not each.syllables for each in messages)
        if self.options.get("from_text") and any(unlabelled):
            raise VlbrError("conventional contexts need the text: the message has no stress labels")
        batch = self.trajectories(self.conditions(messages))
        return Speech([message.samples for message in messages], batch).utterances()


def _without_impossible_frames(mcep: Tensor) -> Tensor:
    """Mute the frames of ``(B, T, 40)`` that no sender's codes give. They would be a blast."""
    bands = to_bands(mcep.detach())
    possible = (loudness(bands) < _LOUDEST) & (bands.amax(2) - bands.amin(2) < _WIDEST_RANGE)
    silence = _MUTED * (torch.arange(BANDS, device=mcep.device) == 0)
    return torch.where(possible[..., None], mcep, silence.to(mcep.dtype))


def pitch_input(cents: Tensor) -> Tensor:
    """``(B, 4R)`` cents as ``(B, R, 8)`` heights and slopes of about unit size."""
    slope = functional.pad(cents.diff(dim=1), (1, 0)) / 30
    return group_frames(torch.stack([(cents - 1900) / 600, slope.tanh()], -1), FRAMES_PER_LATENT)
