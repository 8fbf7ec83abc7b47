"""The generator's counterpart at the sender: it makes the speaker and detail layers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, loudness, network_input, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Encoder, Recognition, Recognizer
from vlbr_torch.message import Message, Sizes, Voice
from vlbr_torch.models.neural.backbone import make_backbone
from vlbr_torch.models.neural.gen1.conditions import (
    DETAIL_HOP,
    FRAMES_PER_ROW,
    PHONES_PER_ROW,
    Conditions,
    level_of,
)
from vlbr_torch.models.neural.gen1.generator import NeuralGenerator, pitch_input
from vlbr_torch.models.neural.gen1.recognizer import HybridRecognizer
from vlbr_torch.models.neural.gen1.speaker import (
    Evidence,
    VoiceTracker,
    bound,
    find_voices,
    pool_voice,
    row_levels,
    speech_rows,
)
from vlbr_torch.models.neural.hybrid import PHONE_HOP
from vlbr_torch.models.neural.network import StoredNetwork, group_frames
from vlbr_torch.phonetics.alignment import frame_phones
from vlbr_torch.phonetics.phones import PAUSE, PHONES
from vlbr_torch.prosody.pitch.contour import in_voiced_phones
from vlbr_torch.prosody.pitch.knots import knot_contour

_HEARD_SIZE, _PHONE_SIZE, _TRAIT_WIDTH = 64, 32, 128


class _Peers(NamedTuple):
    recognizer: HybridRecognizer
    generator: NeuralGenerator
    sizes: Sizes


class NeuralEncoder(StoredNetwork, Encoder):
    """Codes what the phones and the pitch leave out. `connect` it before it codes.

    Args:
        heard: Width of the recogniser, whose last layer this network reads.
        width: Channels.
        dilations: One for each block; each zero adds 40 ms of look-ahead.
        personal: The model serves one speaker, so no voice vector is sent.
        backbone: A user's class and its arguments, in place of ``width`` and ``dilations``.
        detail_depth, voice_size: See `Sizes`.
    """

    kind = "encoder"
    sends_voicing = False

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
            nn.Linear(FRAMES_PER_ROW * (BANDS + 2) + PHONES_PER_ROW * _PHONE_SIZE, _TRAIT_WIDTH),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, _TRAIT_WIDTH),
            nn.SiLU(),
            nn.Linear(_TRAIT_WIDTH, voice_size),
        )
        inputs = FRAMES_PER_ROW * (BANDS + 3) + PHONES_PER_ROW * (_HEARD_SIZE + _PHONE_SIZE)
        self.stack = make_backbone(inputs + voice_size, width, dilations, backbone, voice_size)
        self.look_ahead = self.stack.look_ahead * DETAIL_HOP
        self.head = nn.Linear(self.stack.width, detail_depth)
        nn.init.uniform_(self.phones.weight, -1.7, 1.7)

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        """``(B, R, voice_size)`` evidence about the voice, to be averaged over speech.

        It does not depend on the level. ``bands`` is ``(B, 4R, 40)``; see `Conditions`.
        """
        level = group_frames(loudness(bands)[..., None], FRAMES_PER_ROW).amax(2, keepdim=True)
        shape = network_input(bands - level.repeat_interleave(FRAMES_PER_ROW, 1))
        rows = [
            group_frames(shape, FRAMES_PER_ROW),
            pitch_input(cents),
            group_frames(self.phones(phones), PHONES_PER_ROW),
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
        level = given.level.repeat_interleave(FRAMES_PER_ROW, 1)[..., None]
        frames = torch.cat([network_input(bands - level), (f0 > 0)[..., None]], -1)
        phones = torch.cat([self.heard(heard), self.phones(given.phones)], -1)
        rows = [
            group_frames(frames, FRAMES_PER_ROW),
            group_frames(phones, PHONES_PER_ROW),
            pitch_input(given.cents),
            given.voice / 2,
        ]
        codes = self.head(self.stack(torch.cat(rows, -1), given.lengths, given.voice / 2))
        return bound(1.5 * codes.to(bands.dtype)) * near_speech(given.phones)

    def connect(self, recognizer: Recognizer, generator: NeuralGenerator, sizes: Sizes) -> Self:
        """Join the networks that it was trained with, which stay modules of their own."""
        own = [
            (each.options["detail_depth"], each.options["voice_size"]) for each in (self, generator)
        ]
        if not (
            isinstance(recognizer, HybridRecognizer)
            and recognizer.stack.width == self.options["heard"]
            and own == [(sizes.detail_depth, sizes.voice_size)] * 2
            and sizes.detail_hop == DETAIL_HOP
        ):
            raise VlbrError("its encoder does not fit its recogniser, its generator or its sizes")
        self._peers = _Peers(recognizer, generator, sizes)
        return self

    def voices(self, speech: Speech, heard: Recognition) -> list[tuple[Voice, ...]]:
        personal = self.options["personal"]
        return [find_voices(each, personal) for each in self._evidence(speech, heard)]

    def follow_voice(self) -> Callable[[Speech, Recognition, int, int], Voice]:
        tracker = VoiceTracker(self.options["personal"])

        def follow(speech: Speech, heard: Recognition, start: int, end: int) -> Voice:
            (known,) = self._evidence(speech, heard)
            first, last = start // DETAIL_HOP, frame_count(end, DETAIL_HOP)
            return tracker.update(known.rows(slice(first, last)), known.rows(slice(last, None)))

        return follow

    def at_usual_level(self, features: Features, voices: tuple[Voice, ...]) -> Features:
        mcep, usual = features.mcep.clone(), level_of(self._peers.generator.usual_level)
        for voice in voices:
            frames = slice(voice.start * FRAMES_PER_ROW, None)
            mcep[frames, 0] = features.mcep[frames, 0] + (
                usual - level_of(torch.tensor(voice.level))
            )
        return replace(features, mcep=mcep)

    def detail(
        self, speech: Speech, heard: Recognition, messages: Sequence[Message]
    ) -> list[tuple[tuple[int, ...], ...]]:
        hidden = self._peers.recognizer.hear(speech)[1] if heard.hidden is None else heard.hidden
        given = self._peers.generator.conditions(messages)
        codes = self(to_bands(speech.features.mcep), speech.features.f0, hidden, given)
        pairs = zip(codes.round().long().cpu(), messages, strict=True)
        return [tuple(map(tuple, rows[: message.rows].tolist())) for rows, message in pairs]

    def relax(self, features: Features, recognizer: Recognizer, depth: int) -> Conditions:
        """Conditions with soft phones, and gradients through every rounding."""
        bands, phones = to_bands(features.mcep), recognizer.posteriors(features)
        cents, speech = self._cents(features), speech_rows(phones)
        traits = self.traits(bands, cents, phones)
        level, voice = pool_voice(traits, row_levels(bands), speech)
        usual = self._peers.generator.usual_voice[None]
        given = Conditions(
            phones,
            torch.zeros_like(phones[..., :2], dtype=torch.long),
            cents,
            level[:, None].expand_as(speech),
            (usual if self.options["personal"] else straight_round(voice))[:, None].expand_as(
                traits
            ),
            speech.new_zeros(*speech.shape, self.options["detail_depth"]),
            torch.full_like(speech, depth, dtype=torch.long),
        )
        codes = self(bands, features.f0, self._peers.recognizer(bands)[1][-1], given)
        sent = torch.arange(codes.shape[2], device=codes.device) < depth
        return given._replace(detail=straight_round(codes) * sent)

    def _cents(self, features: Features) -> Tensor:
        resolutions = self._peers.sizes.pitch_resolutions
        return knot_contour(features.f0, FEATURE_HOP, resolutions[len(resolutions) // 2])

    def _evidence(self, speech: Speech, heard: Recognition) -> list[Evidence]:
        """What each recording's rows tell about its speaker, on the CPU."""
        bands = to_bands(speech.features.mcep)
        phones = frame_phones(
            heard.alignments, PHONE_HOP, bands.shape[1] * FEATURE_HOP // PHONE_HOP
        )
        phones = functional.one_hot(phones, len(PHONES)).to(bands)
        cents = self._cents(in_voiced_phones(speech.features, heard.alignments))
        traits = self.traits(bands, cents, phones)
        columns = traits, row_levels(bands), cents[:, ::FRAMES_PER_ROW], speech_rows(phones)
        batch = [column.cpu() for column in columns]
        return [
            Evidence(*(column[row, : frame_count(samples, DETAIL_HOP)] for column in batch))
            for row, samples in enumerate(speech.samples)
        ]


def near_speech(phones: Tensor) -> Tensor:
    """``(B, R, 1)``: whether there is speech in a row, or within 20 ms of it."""
    speech = (phones[:, None, :, PAUSE] < 0.5).to(phones.dtype)
    return functional.max_pool1d(speech, PHONES_PER_ROW + 2, PHONES_PER_ROW, 1).transpose(1, 2)


def straight_round(values: Tensor) -> Tensor:
    """Round, and pass gradients through as if nothing had been done."""
    return values + (values.round() - values).detach()
