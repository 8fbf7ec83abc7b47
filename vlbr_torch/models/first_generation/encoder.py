"""The generator's counterpart at the sender: it makes the speaker and detail layers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.message import Sizes
from vlbr_torch.models.first_generation.generator import NeuralGenerator
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.backbone import make_backbone
from vlbr_torch.models.neural.conditions import (
    DETAIL_HOP,
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    Conditions,
)
from vlbr_torch.models.neural.encoder_base import EncoderNetwork
from vlbr_torch.models.neural.generator_base import pitch_input
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.models.neural.speaker import bound
from vlbr_torch.phonetics.phones import PAUSE, PHONES

_HEARD_SIZE, _PHONE_SIZE, _TRAIT_WIDTH = 64, 32, 128


class NeuralEncoder(EncoderNetwork):
    """Its codes are embedded: a lower rate sends fewer of them.

    Args:
        heard: Width of the recogniser, whose last layer this network reads.
        width: Channels.
        dilations: One for each block; each zero adds 40 ms of look-ahead.
        personal: The model serves one speaker, so no voice vector is sent.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
        detail_depth, voice_size: See `Sizes`.
    """

    kind = "encoder"
    peers = HybridRecognizer, NeuralGenerator
    change = 2200.0

    def __init__(
        self,
        heard: int,
        width: int,
        dilations: Sequence[int],
        personal: bool,
        backbone: Mapping[str, Any] | None = None,
        detail_depth: int = Sizes.detail_depth,
        voice_size: int = Sizes.voice_size,
    ) -> None:
        super().__init__(
            heard=heard,
            width=width,
            dilations=list(dilations),
            personal=personal,
            backbone=backbone,
            detail_depth=detail_depth,
            voice_size=voice_size,
        )
        self.heard = nn.Linear(heard, _HEARD_SIZE)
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
        inputs = FRAMES_PER_LATENT * (BANDS + 3) + PHONES_PER_LATENT * (_HEARD_SIZE + _PHONE_SIZE)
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

    def forward(self, bands: Tensor, f0: Tensor, heard: Tensor, given: Conditions) -> Tensor:
        """Unrounded detail codes ``(B, R, detail_depth)``, zero in pauses.

        Args:
            bands: ``(B, 4R, 40)`` of the input.
            f0: ``(B, 4R)`` in Hz, 0 where unvoiced.
            heard: ``(B, 2R, heard)``, the recogniser's last layer.
            given: The other layers, as the receiver will have them.
        """
        level = given.level.repeat_interleave(FRAMES_PER_LATENT, 1)[..., None]
        frames = torch.cat([network_input(bands - level), (f0 > 0)[..., None]], -1)
        phones = torch.cat([self.heard(heard), self.phones(given.phones)], -1)
        rows = [
            group_frames(frames, FRAMES_PER_LATENT),
            group_frames(phones, PHONES_PER_LATENT),
            pitch_input(given.cents),
            given.voice / 2,
        ]
        codes = self.head(self.stack(torch.cat(rows, -1), given.lengths, given.voice / 2))
        return bound(1.5 * codes.to(bands.dtype)) * near_speech(given.phones)


def near_speech(phones: Tensor) -> Tensor:
    """``(B, R, 1)``: whether there is speech in a row, or within 20 ms of it."""
    speech = (phones[:, None, :, PAUSE] < 0.5).to(phones.dtype)
    return functional.max_pool1d(speech, PHONES_PER_LATENT + 2, PHONES_PER_LATENT, 1).transpose(
        1, 2
    )
