"""The neural generator: from a message to Gaussians for MLPG, aperiodicity and voicing."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, loudness, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.message import LABELS, Message, Sizes
from vlbr_torch.models.neural.backbone import Stack, make_backbone
from vlbr_torch.models.neural.gen1.conditions import (
    DETAIL_HOP,
    FRAMES_PER_ROW,
    PHONES_PER_ROW,
    Conditions,
    conditions_of,
    level_of,
)
from vlbr_torch.models.neural.hybrid import PHONE_HOP
from vlbr_torch.models.neural.network import StoredNetwork, group_frames
from vlbr_torch.ops.modes import ordinary
from vlbr_torch.phonetics.phones import PHONES, is_vowel
from vlbr_torch.prosody.pitch.knots import to_hertz

#: Bands of aperiodicity.
NOISE_BANDS = 21

_PHONE_SIZE, _DEPTH_SIZE = 48, 8
_OUTPUTS = (3 * BANDS, 2 * BANDS, NOISE_BANDS, 1, 1)
_MUTED = -200.0  # a log gain that float32 rounds to zero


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


class NeuralGenerator(StoredNetwork, Synthesizer):
    """Blocks at 40 ms, then narrower ones at 20 ms.

    Args:
        width: Channels at 40 ms.
        dilations: One for each block at 40 ms; each zero adds 40 ms of look-ahead.
        fine_width: Channels at 20 ms.
        fine_dilations: One for each block at 20 ms.
        sharpening: Strength of the formant post-filter; 0 is none.
        periodicity: Factor on the log aperiodicity; above 1, voiced sounds get less noise.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
        detail_depth, voice_size: See `Sizes`.
        from_text: A syllable's labels are its stress and accent, and not its pitch and energy.
    """

    kind = "generator"
    follows_pitch = True
    usual_level: Tensor
    usual_voice: Tensor

    def __init__(
        self,
        width: int,
        dilations: Sequence[int],
        fine_width: int,
        fine_dilations: Sequence[int],
        sharpening: float,
        periodicity: float,
        backbone: Mapping[str, Any] | None = None,
        detail_depth: int = Sizes.detail_depth,
        voice_size: int = Sizes.voice_size,
        from_text: bool = False,
    ) -> None:
        super().__init__(
            width=width,
            dilations=list(dilations),
            fine_width=fine_width,
            fine_dilations=list(fine_dilations),
            sharpening=float(sharpening),
            periodicity=float(periodicity),
            backbone=backbone,
            detail_depth=detail_depth,
            voice_size=voice_size,
            from_text=from_text,
        )
        self.phones = nn.Linear(len(PHONES), _PHONE_SIZE, bias=False)
        self.labels = nn.Linear(2 * LABELS, _PHONE_SIZE, bias=False)
        self.depth = nn.Linear(detail_depth, _DEPTH_SIZE)
        inputs = PHONES_PER_ROW * _PHONE_SIZE + 2 * FRAMES_PER_ROW + detail_depth
        side = voice_size + _DEPTH_SIZE
        self.coarse = make_backbone(inputs + side, width, dilations, backbone, side)
        fine_inputs = frame_count(self.coarse.width, PHONES_PER_ROW) + _PHONE_SIZE + voice_size
        self.fine = Stack(fine_inputs, fine_width, fine_dilations)
        self.look_ahead = self.coarse.look_ahead * DETAIL_HOP + self.fine.look_ahead * PHONE_HOP
        self.head = nn.Linear(fine_width, FRAMES_PER_ROW // PHONES_PER_ROW * sum(_OUTPUTS))
        self.colour = nn.Linear(voice_size, BANDS)
        self.register_buffer("usual_level", torch.tensor(32.0))
        self.register_buffer("usual_voice", torch.zeros(voice_size))
        nn.init.uniform_(self.phones.weight, -1.7, 1.7)
        for layer in (self.labels, self.head, self.colour):
            nn.init.zeros_(layer.weight)

    def forward(self, given: Conditions) -> Prediction:
        """Predict every 10 ms frame of the batch."""
        labels = functional.one_hot(given.labels, LABELS + 1)[..., 1:].flatten(2)
        phones = self.phones(given.phones) + self.labels(labels.to(given.phones.dtype))
        sent = torch.arange(given.detail.shape[2], device=phones.device) < given.depth[..., None]
        side = torch.cat([given.voice / 2, self.depth(sent.to(given.voice.dtype))], -1)
        rows = [group_frames(phones, PHONES_PER_ROW), pitch_input(given.cents), given.detail, side]
        coarse = self.coarse(torch.cat(rows, -1), given.lengths, side)

        coarse = functional.pad(coarse, (0, -coarse.shape[2] % PHONES_PER_ROW))
        halves = coarse.reshape(len(coarse), phones.shape[1], -1)
        voice = given.voice.repeat_interleave(PHONES_PER_ROW, 1) / 2
        lengths = None if given.lengths is None else given.lengths * PHONES_PER_ROW
        fine = self.fine(torch.cat([halves, phones, voice], -1), lengths)
        output = self.head(fine).to(given.cents.dtype).view(*given.cents.shape, -1)
        mean, spread, noise, voicing, bend = output.split(_OUTPUTS, -1)

        order = torch.arange(BANDS, dtype=mean.dtype, device=mean.device)
        colour = self.colour(given.voice / 4).repeat_interleave(FRAMES_PER_ROW, 1)
        mean = mean + functional.pad(colour - 2.5 * (order == 0), (0, 2 * BANDS))
        # Bounded variances keep MLPG's reach to a few frames, which live decoding needs.
        variance = functional.pad((2 * spread.tanh()).exp(), (BANDS, 0), value=1.0)
        return Prediction(
            mean * (1 + order).pow(-0.75).repeat(3),
            variance,
            -functional.softplus(noise),
            voicing[..., 0],
            given.cents + 50 * bend[..., 0],
        )

    def conditions(self, messages: Sequence[Message]) -> Conditions:
        """The network's input for these messages, on its device."""
        return conditions_of(
            messages, self.usual_level, self.usual_voice, self.options["detail_depth"]
        )

    @ordinary
    def trajectories(self, given: Conditions) -> Features:
        """Batched vocoder parameters, differentiable in the weights and the conditions."""
        predicted = self(given)
        lengths = None if given.lengths is None else given.lengths * FRAMES_PER_ROW
        mcep = ops.mlpg(predicted.mean, predicted.variance, lengths)
        order = torch.arange(BANDS, device=mcep.device)
        sharp = mcep * (1 + self.options["sharpening"] * ((order - 1) / 8).clamp(0, 1))
        level = given.level.repeat_interleave(FRAMES_PER_ROW, 1)
        level = torch.where(level > level_of(level.new_full((), 0.5)), level, _MUTED)
        gain = level + loudness(to_bands(mcep)) - loudness(to_bands(sharp))
        return Features(
            sharp + gain[..., None] * (order == 0),
            to_hertz(predicted.cents) * (predicted.voicing > 0),
            predicted.aperiodicity * self.options["periodicity"],
            FEATURE_HOP,
        )

    @ordinary
    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """Each message's vocoder parameters, as they would be for that message alone."""
        unlabelled = (any(map(is_vowel, each.phones)) and not each.syllables for each in messages)
        if self.options["from_text"] and any(unlabelled):
            raise VlbrError("conventional contexts need the text: the message has no stress labels")
        batch = self.trajectories(self.conditions(messages))
        return Speech([message.samples for message in messages], batch).utterances()


def pitch_input(cents: Tensor) -> Tensor:
    """``(B, 4R)`` cents as ``(B, R, 8)`` heights and slopes of about unit size."""
    slope = functional.pad(cents.diff(dim=1), (1, 0)) / 30
    return group_frames(torch.stack([(cents - 1900) / 600, slope.tanh()], -1), FRAMES_PER_ROW)
