"""The encoder: from spectra and pitch to latents, which are the same for every rate."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.encoder_base import EncoderInput, EncoderNetwork
from vlbr_torch.models.neural.framing import (
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    group_frames,
    mask_padding,
)
from vlbr_torch.models.neural.network import ENGLISH_PHONES
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.models.neural.transform import (
    PHONE_SIZE,
    PITCH_SIZE,
    cosine_transform,
    phone_embedding,
    pitch_features,
)
from vlbr_torch.ops.modes import widened
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.knots import to_cents

_TRAIT_WIDTH = 96
_SILENCE = -20.0  # a log amplitude
#: A frame has latents if speech was this likely in it, or in one of so many frames before it.
_LEAST_SPEECH_PROBABILITY, _HANGOVER = 0.05, 6


class TransformEncoder(EncoderNetwork):
    """A linear transform of the spectra and the pitch, and a network that corrects it.

    It sees one latent frame ahead, which the recogniser has waited for anyway.

    Args:
        asr_width: Channels of the recogniser, whose last layer this network reads.
        width: Channels.
        lags: One for each block, in latent frames.
        change: The `voice_change_cost`.
        detail_depth, voice_size: See `Sizes`.
        personal: The model serves one speaker, so no voice vector is sent.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
        blank_notes: The recogniser's scores are kept from it over a held note. Whether that helps
            or harms depends on the weights; training does not read it.
        phone_count: The phones in the set, the pause included.
    """

    kind = "encoder-2"
    partners = ("hybrid-2", "fused-2", "generator-2")
    pitch_resolutions = (0,)  # the coarsest, since the latents carry the finer movements

    def __init__(
        self,
        asr_width: int,
        width: int,
        lags: Sequence[int],
        change: int,
        detail_depth: int,
        voice_size: int,
        personal: bool = False,
        backbone: Mapping[str, Any] | None = None,
        blank_notes: bool = False,
        phone_count: int = ENGLISH_PHONES,
    ) -> None:
        super().__init__(
            asr_width=asr_width,
            width=width,
            lags=list(lags),
            change=change,
            detail_depth=detail_depth,
            voice_size=voice_size,
            personal=personal,
            backbone=backbone,
            phone_count=phone_count,
        )
        if blank_notes:  # so that a model without it is stored as before
            self.options["blank_notes"] = True
        self.phones = phone_embedding(phone_count)
        phonetic_size = PHONES_PER_LATENT * PHONE_SIZE + PITCH_SIZE
        self.trait_layers = nn.Sequential(
            nn.Linear(FRAMES_PER_LATENT * BANDS + phonetic_size, _TRAIT_WIDTH),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, voice_size),
        )
        self.mean_traits = nn.Linear(BANDS, voice_size, bias=False)
        inputs = 2 * FRAMES_PER_LATENT * (BANDS + 2) + asr_width + phonetic_size
        self.trunk = Trunk(inputs, width, lags, backbone, conditioning=voice_size)
        self.look_ahead = self.trunk.look_ahead * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, detail_depth)
        self.analysis = nn.Linear(FRAMES_PER_LATENT * (BANDS + 1), detail_depth, bias=False)
        if not self.head.weight.is_meta:
            with torch.no_grad():
                self.analysis.weight.copy_(cosine_transform(detail_depth) / 2)
                self.mean_traits.weight.copy_(2.5 * torch.eye(voice_size, BANDS))
                self.head.weight.zero_()

    @property
    def voice_change_cost(self) -> float:
        return self.options["change"]

    @property
    def keeps_state(self) -> bool:
        return self.trunk.backbone is None

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        frames = bands.unflatten(1, (-1, FRAMES_PER_LATENT))
        peak = loudness(frames).amax(2)
        spectra = network_input(frames - peak[..., None, None])
        inputs = torch.cat([spectra.flatten(2), self._phonetic_features(cents, phones)], 2)
        return widened(4 * self.trait_layers(inputs) + self.mean_traits(spectra.mean(2)))

    def forward(
        self, inputs: EncoderInput, conditions: Conditions, state: StreamingState | None = None
    ) -> Tensor:
        state = state or StreamingState()
        residual, voiced = self._residual(inputs, conditions)
        phonetic = self._phonetic_features(conditions.cents, conditions.phones)
        x = torch.cat([residual.flatten(2), voiced, inputs.asr_hidden, phonetic], 2)
        hidden = self.trunk(x, state, conditions.lengths, conditions.voice / 2)[-1]

        recognised_pause = inputs.pause_probability.unflatten(1, (-1, PHONES_PER_LATENT))
        sent_pause = conditions.phones[:, :, PAUSE].detach().unflatten(1, (-1, PHONES_PER_LATENT))
        # Where the recogniser was overruled, the network would correct the sound into silence.
        overruled = (recognised_pause - sent_pause).amin(2, keepdim=True) > 0.5
        correction = self.head(hidden) * ~overruled
        latents = self.analysis(residual[:, :, :FRAMES_PER_LATENT].flatten(2)) + correction

        # The best path can miss a faint word, and the posteriors a strange one.
        speech_probability = 1 - torch.minimum(recognised_pause, sent_pause).amin(2)
        recent = state.with_past(self, speech_probability, _HANGOVER)
        near_speech = functional.max_pool1d(recent, 1 + _HANGOVER, 1) > _LEAST_SPEECH_PROBABILITY
        return widened(latents) * near_speech[..., None]

    def _residual(self, inputs: EncoderInput, conditions: Conditions) -> tuple[Tensor, Tensor]:
        """What the level, the voice and the knots leave unsaid, in each latent frame and the next.

        Returns:
            ``(B, L, 8, 41)`` cepstra and pitch errors, and ``(B, L, 8)`` flags of voicing.
        """
        latent_frames = conditions.depth.shape[1]
        # The offset makes the zeros of the padding stand for silence.
        frames = torch.cat([inputs.bands - _SILENCE, inputs.f0[..., None]], 2)
        frames = mask_padding(group_frames(frames, FRAMES_PER_LATENT), conditions.lengths)
        frames = functional.pad(frames, (0, 0, 0, latent_frames + 1 - frames.shape[1]))
        frames = torch.cat([frames[:, :-1], frames[:, 1:]], 2).unflatten(2, (-1, BANDS + 1))
        bands, f0 = frames[..., :BANDS] + _SILENCE, frames[..., BANDS]

        cepstra = network_input(bands - conditions.level[..., None, None])
        cepstra = cepstra - inputs.voice_colour[:, :, None]
        sent_cents = conditions.cents.unflatten(1, (-1, FRAMES_PER_LATENT))
        sent_cents = torch.cat([sent_cents, sent_cents[..., -1:].expand_as(sent_cents)], 2)
        voiced = (f0 > 0).to(f0.dtype)
        pitch_error = 3 * ((to_cents(f0) - sent_cents) / 300).tanh() * voiced
        return torch.cat([cepstra, pitch_error[..., None]], 3), voiced

    def _phonetic_features(self, cents: Tensor, phones: Tensor) -> Tensor:
        embedded = group_frames(self.phones(phones), PHONES_PER_LATENT)
        return torch.cat([embedded, pitch_features(cents)], 2)
