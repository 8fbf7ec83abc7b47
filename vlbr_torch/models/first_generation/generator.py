"""The neural generator: from a message to Gaussians for MLPG, aperiodicity and voicing."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.message import DETAIL_HOP, LABELS, Sizes
from vlbr_torch.models.first_generation.blocks import Stack, make_backbone, pitch_input
from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONE_HOP,
    PHONES_PER_LATENT,
    group_frames,
)
from vlbr_torch.models.neural.generator_base import NOISE_BANDS, GeneratorNetwork, Prediction
from vlbr_torch.models.neural.quantizer import Quantizer
from vlbr_torch.phonetics.phones import PHONES

_PHONE_SIZE, _DEPTH_SIZE = 48, 8
_OUTPUTS = (3 * BANDS, 2 * BANDS, NOISE_BANDS, 1, 1)


class NeuralGenerator(GeneratorNetwork):
    """Blocks at 40 ms, then narrower ones at 20 ms.

    Args:
        width: Channels at 40 ms.
        dilations: One for each block at 40 ms; each zero adds 40 ms of look-ahead.
        fine_width: Channels at 20 ms.
        fine_dilations: One for each block at 20 ms.
        sharpening, periodicity: See `GeneratorNetwork`.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
        detail_depth, voice_size: See `Sizes`.
        from_text: A syllable's labels are its stress and accent, and not its pitch and energy.
    """

    kind = "generator"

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
            sharpening,
            periodicity,
            detail_depth,
            voice_size,
            width=width,
            dilations=list(dilations),
            fine_width=fine_width,
            fine_dilations=list(fine_dilations),
            backbone=backbone,
            from_text=from_text,
        )
        self.quantizer = Quantizer()
        self.phones = nn.Linear(len(PHONES), _PHONE_SIZE, bias=False)
        self.labels = nn.Linear(2 * LABELS, _PHONE_SIZE, bias=False)
        self.depth = nn.Linear(detail_depth, _DEPTH_SIZE)
        inputs = PHONES_PER_LATENT * _PHONE_SIZE + 2 * FRAMES_PER_LATENT + detail_depth
        side = voice_size + _DEPTH_SIZE
        self.coarse = make_backbone(inputs + side, width, dilations, backbone, side)
        fine_inputs = frame_count(self.coarse.width, PHONES_PER_LATENT) + _PHONE_SIZE + voice_size
        self.fine = Stack(fine_inputs, fine_width, fine_dilations)
        self.look_ahead = self.coarse.look_ahead * DETAIL_HOP + self.fine.look_ahead * PHONE_HOP
        self.head = nn.Linear(fine_width, FRAMES_PER_LATENT // PHONES_PER_LATENT * sum(_OUTPUTS))
        self.colour = nn.Linear(voice_size, BANDS)
        nn.init.uniform_(self.phones.weight, -1.7, 1.7)
        for layer in (self.labels, self.head, self.colour):
            nn.init.zeros_(layer.weight)

    def forward(self, conditions: Conditions) -> Prediction:
        """Predict every 10 ms frame of the batch."""
        labels = functional.one_hot(conditions.labels, LABELS + 1)[..., 1:].flatten(2)
        phones = self.phones(conditions.phones) + self.labels(labels.to(conditions.phones.dtype))
        sent = (
            torch.arange(conditions.detail.shape[2], device=phones.device)
            < conditions.depth[..., None]
        )
        side = torch.cat([conditions.voice / 2, self.depth(sent.to(conditions.voice.dtype))], -1)
        rows = [
            group_frames(phones, PHONES_PER_LATENT),
            pitch_input(conditions.cents),
            conditions.detail,
            side,
        ]
        coarse = self.coarse(torch.cat(rows, -1), conditions.lengths, side)

        coarse = functional.pad(coarse, (0, -coarse.shape[2] % PHONES_PER_LATENT))
        halves = coarse.reshape(len(coarse), phones.shape[1], -1)
        voice = conditions.voice.repeat_interleave(PHONES_PER_LATENT, 1) / 2
        lengths = None if conditions.lengths is None else conditions.lengths * PHONES_PER_LATENT
        fine = self.fine(torch.cat([halves, phones, voice], -1), lengths)
        output = self.head(fine).to(conditions.cents.dtype).view(*conditions.cents.shape, -1)
        mean, spread, noise, voicing, bend = output.split(_OUTPUTS, -1)

        order = torch.arange(BANDS, dtype=mean.dtype, device=mean.device)
        colour = self.colour(conditions.voice / 4).repeat_interleave(FRAMES_PER_LATENT, 1)
        mean = mean + functional.pad(colour - 2.5 * (order == 0), (0, 2 * BANDS))
        # Bounded variances keep MLPG's reach to a few frames, which live decoding needs.
        variance = functional.pad((2 * spread.tanh()).exp(), (BANDS, 0), value=1.0)
        return Prediction(
            mean * (1 + order).pow(-0.75).repeat(3),
            variance,
            -functional.softplus(noise),
            voicing[..., 0],
            conditions.cents + 50 * bend[..., 0],
        )
