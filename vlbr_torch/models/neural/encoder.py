"""The second generation's encoder. Its codes are the same for every rate until they are rounded."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, loudness, network_input
from vlbr_torch.interfaces import Recognizer
from vlbr_torch.message import FINENESS
from vlbr_torch.models.neural.backbone import within
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.conditions import (
    DETAIL_HOP,
    FRAMES_PER_LATENT,
    PHONES_PER_LATENT,
    Conditions,
)
from vlbr_torch.models.neural.encoder_base import EncoderNetwork
from vlbr_torch.models.neural.generator import (
    PHONE_SIZE,
    PITCH_SIZE,
    TransformGenerator,
    first_transform,
    phone_layer,
    pitch_rows,
)
from vlbr_torch.models.neural.network import group_frames
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.streaming import Memory
from vlbr_torch.models.neural.streaming_encoder import TransformStreamingEncoder
from vlbr_torch.ops.modes import widened
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.knots import to_cents

_TRAIT_WIDTH = 96
_SILENCE = -20.0  # a log amplitude
#: A row has codes if speech was this likely in it, or in one of so many before it.
_DOUBT, _HANGOVER = 0.05, 6


class TransformEncoder(EncoderNetwork):
    """A linear transform of the spectra and the pitch, and a network that corrects it.

    It sees one row ahead, which the recogniser has waited for anyway.

    Args:
        heard: Width of the recogniser, whose last layer this network reads.
        width: Channels.
        lags: One for each block, in rows.
        change: See `find_voices`.
        detail_depth, voice_size: See `Sizes`.
        personal: The model serves one speaker, so no voice vector is sent.
        backbone: A user's class and its arguments, in place of ``width`` and ``lags``.
    """

    kind = "encoder-2"
    peers = PhoneRecognizer, TransformGenerator
    fineness = FINENESS
    resolution = 0  # the codes carry the finer movements

    def __init__(
        self,
        heard: int,
        width: int,
        lags: Sequence[int],
        change: int,
        detail_depth: int,
        voice_size: int,
        personal: bool = False,
        backbone: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            heard=heard,
            width=width,
            lags=list(lags),
            change=change,
            detail_depth=detail_depth,
            voice_size=voice_size,
            personal=personal,
            backbone=backbone,
        )
        self.phones = phone_layer()
        known = PHONES_PER_LATENT * PHONE_SIZE + PITCH_SIZE
        self.trait_layers = nn.Sequential(
            nn.Linear(FRAMES_PER_LATENT * BANDS + known, _TRAIT_WIDTH),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, voice_size),
        )
        self.mean_traits = nn.Linear(BANDS, voice_size, bias=False)
        inputs = 2 * FRAMES_PER_LATENT * (BANDS + 2) + heard + known
        self.trunk = Trunk(inputs, width, lags, backbone, voice_size)
        self.look_ahead = self.trunk.look_ahead * DETAIL_HOP
        self.head = nn.Linear(self.trunk.width, detail_depth)
        self.analysis = nn.Linear(FRAMES_PER_LATENT * (BANDS + 1), detail_depth, bias=False)
        if not self.head.weight.is_meta:
            with torch.no_grad():
                self.analysis.weight.copy_(first_transform(detail_depth) / 2)
                self.mean_traits.weight.copy_(2.5 * torch.eye(voice_size, BANDS))
                self.head.weight.zero_()

    @property
    def change(self) -> float:  # type: ignore[override]
        return self.options["change"]

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        level = group_frames(loudness(bands)[..., None], FRAMES_PER_LATENT).amax(2, keepdim=True)
        shape = network_input(bands.unflatten(1, (-1, FRAMES_PER_LATENT)) - level[..., None])
        found = self.trait_layers(torch.cat([shape.flatten(2), self._known(cents, phones)], 2))
        return widened(4 * found + self.mean_traits(shape.mean(2)))

    def forward(self, bands: Tensor, f0: Tensor, heard: Tensor, given: Conditions) -> Tensor:
        """See `EncoderNetwork`."""
        memory = Memory()
        return self.encode(self.paired(bands, f0, memory, given.lengths), heard, given, memory)

    def paired(
        self, bands: Tensor, f0: Tensor, memory: Memory, lengths: Tensor | None = None
    ) -> Tensor:
        """``(B, R', 8 * 41)``: each row's frames and the next's. Zero stands for silence."""
        frames = torch.cat([bands - _SILENCE, f0[..., None]], 2)
        return memory.with_future(self, within(group_frames(frames, FRAMES_PER_LATENT), lengths), 1)

    def encode(self, paired: Tensor, heard: Tensor, given: Conditions, memory: Memory) -> Tensor:
        """`forward` for the rows of `paired`."""
        frames = paired.unflatten(2, (2 * FRAMES_PER_LATENT, -1))
        bands, f0 = frames[..., :BANDS] + _SILENCE, frames[..., BANDS]
        colour = cast(TransformGenerator, self._peers.generator).colour(given.voice)[:, :, None]
        spectra = network_input(bands - given.level[..., None, None]) - colour
        line = group_frames(given.cents[..., None], FRAMES_PER_LATENT)
        line = torch.cat([line, line[..., -1:].expand_as(line)], 2)
        voiced = (f0 > 0).to(f0.dtype)
        missed = 3 * ((to_cents(f0) - line) / 300).tanh() * voiced
        seen = torch.cat([spectra, missed[..., None]], 3)

        inputs = [seen.flatten(2), voiced, heard, self._known(given.cents, given.phones)]
        hidden = self.trunk(torch.cat(inputs, 2), memory, given.lengths, given.voice / 2)[-1]
        pause = self._pause_probability(heard)
        sent_pause = group_frames(given.phones[:, :, PAUSE, None].detach(), PHONES_PER_LATENT)
        # Where the recogniser was overruled, the network would correct the sound into silence.
        overruled = (pause - sent_pause).amin(2, keepdim=True) > 0.5
        correction = self.head(hidden) * ~overruled
        codes = self.analysis(seen[:, :, :FRAMES_PER_LATENT].flatten(2)) + correction
        return widened(codes) * self._near_speech(torch.minimum(pause, sent_pause), memory)

    def follow(self, recognizer: Recognizer) -> TransformStreamingEncoder | None:
        own, generator, sizes = self._peers
        assert isinstance(own, PhoneRecognizer) and isinstance(generator, TransformGenerator)
        if recognizer is not own or own.trunk.given or self.trunk.given:
            return None
        return TransformStreamingEncoder(own, self, generator, sizes)

    def _known(self, cents: Tensor, phones: Tensor) -> Tensor:
        return torch.cat(
            [group_frames(self.phones(phones), PHONES_PER_LATENT), pitch_rows(cents)], 2
        )

    @torch.no_grad()
    def _pause_probability(self, heard: Tensor) -> Tensor:
        """``(B, R, 2)``, for each 20 ms."""
        recognizer = cast(PhoneRecognizer, self._peers.recognizer)
        pause = recognizer.log_posterior(heard)[:, :, PAUSE].logsumexp(2, keepdim=True).exp()
        return group_frames(pause, PHONES_PER_LATENT)

    def _near_speech(self, pause: Tensor, memory: Memory) -> Tensor:
        """``(B, R, 1)``. The best path can miss a faint word, and the posteriors a strange one."""
        likely = 1 - pause.amin(2)
        likely = memory.with_past((self, "speech"), likely, _HANGOVER)
        return functional.max_pool1d(likely[:, None], 1 + _HANGOVER, 1).mT > _DOUBT
