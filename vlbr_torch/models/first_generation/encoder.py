"""The generator's counterpart at the sender: it makes the speaker and detail layers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.message import DETAIL_HOP, Sizes
from vlbr_torch.models.first_generation.blocks import make_backbone, pitch_input
from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.encoder_base import EncoderInput, EncoderNetwork
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    group_frames,
)
from vlbr_torch.models.neural.speaker import bound
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.phonetics.phones import PAUSE, PHONES

_ASR_SIZE, _PHONE_SIZE, _TRAIT_WIDTH = 64, 32, 128


class NeuralEncoder(EncoderNetwork):
    """Its codes are embedded: a lower rate sends fewer of them.

    Args:
        asr_width: Width of the recogniser, whose last layer this network reads.
        width: Channels.
        dilations: One for each block; each zero adds 40 ms of look-ahead.
        personal: The model serves one speaker, so no voice vector is sent.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
        detail_depth, voice_size: See `Sizes`.
    """

    kind = "encoder"
    partners = ("hybrid", "generator")
    pitch_resolutions = (0, 1, 2)
    voice_change_cost = 2200.0

    def __init__(
        self,
        asr_width: int,
        width: int,
        dilations: Sequence[int],
        personal: bool,
        backbone: Mapping[str, Any] | None = None,
        detail_depth: int = Sizes.detail_depth,
        voice_size: int = Sizes.voice_size,
    ) -> None:
        super().__init__(
            asr_width=asr_width,
            width=width,
            dilations=list(dilations),
            personal=personal,
            backbone=backbone,
            detail_depth=detail_depth,
            voice_size=voice_size,
        )
        self.asr_projection = nn.Linear(asr_width, _ASR_SIZE)
        self.phones = nn.Linear(len(PHONES), _PHONE_SIZE, bias=False)
        self.trait_layers = nn.Sequential(
            nn.Linear(
                FRAMES_PER_LATENT * (BANDS + 2) + PHONES_PER_LATENT * _PHONE_SIZE, _TRAIT_WIDTH
            ),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, _TRAIT_WIDTH),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, voice_size),
        )
        inputs = FRAMES_PER_LATENT * (BANDS + 3) + PHONES_PER_LATENT * (_ASR_SIZE + _PHONE_SIZE)
        self.stack = make_backbone(inputs + voice_size, width, dilations, backbone, voice_size)
        self.look_ahead = self.stack.look_ahead * DETAIL_HOP
        self.head = nn.Linear(self.stack.width, detail_depth)
        nn.init.uniform_(self.phones.weight, -1.7, 1.7)

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        level = group_frames(loudness(bands)[..., None], FRAMES_PER_LATENT).amax(2, keepdim=True)
        shape = network_input(bands - level.repeat_interleave(FRAMES_PER_LATENT, 1))
        rows = [
            group_frames(shape, FRAMES_PER_LATENT),
            pitch_input(cents),
            group_frames(self.phones(phones), PHONES_PER_LATENT),
        ]
        return 4 * self.trait_layers(torch.cat(rows, -1)).to(bands.dtype)

    def forward(
        self, inputs: EncoderInput, conditions: Conditions, state: StreamingState | None = None
    ) -> Tensor:
        bands, f0 = inputs.bands, inputs.f0
        level = conditions.level.repeat_interleave(FRAMES_PER_LATENT, 1)[..., None]
        frames = torch.cat([network_input(bands - level), (f0 > 0)[..., None]], -1)
        phones = torch.cat(
            [self.asr_projection(inputs.asr_hidden), self.phones(conditions.phones)], -1
        )
        rows = [
            group_frames(frames, FRAMES_PER_LATENT),
            group_frames(phones, PHONES_PER_LATENT),
            pitch_input(conditions.cents),
            conditions.voice / 2,
        ]
        codes = self.head(self.stack(torch.cat(rows, -1), conditions.lengths, conditions.voice / 2))
        return bound(1.5 * codes.to(bands.dtype)) * near_speech(conditions.phones)


def near_speech(phones: Tensor) -> Tensor:
    """``(B, L, 1)``: whether there is speech in a latent frame, or within 20 ms of it."""
    speech = (phones[:, None, :, PAUSE] < 0.5).to(phones.dtype)
    return functional.max_pool1d(speech, PHONES_PER_LATENT + 2, PHONES_PER_LATENT, 1).transpose(
        1, 2
    )
