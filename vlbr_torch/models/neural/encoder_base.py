"""What the encoders of every generation share: the speaker layer, and the way to the codes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Encoder, Recognition, Recognizer
from vlbr_torch.message import Message, Sizes, Voice
from vlbr_torch.models.neural.conditions import (
    DETAIL_HOP,
    FRAMES_PER_LATENT,
    Conditions,
    level_of,
)
from vlbr_torch.models.neural.generator_base import GeneratorNetwork
from vlbr_torch.models.neural.hybrid import PHONE_HOP, Hybrid
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.models.neural.speaker import (
    Evidence,
    VoiceTracker,
    find_voices,
    pool_voice,
    row_levels,
    speech_rows,
)
from vlbr_torch.phonetics.alignment import frame_phones
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.prosody.pitch.contour import in_voiced_phones
from vlbr_torch.prosody.pitch.knots import knot_contour


class _Peers(NamedTuple):
    recognizer: Hybrid
    generator: GeneratorNetwork
    sizes: Sizes


class EncoderNetwork(StoredNetwork, Encoder):
    """Codes what the phones and the pitch leave out. `connect` it before it codes.

    A subclass's ``forward(bands, f0, heard, given)`` gives unrounded codes ``(B, R, depth)``. It
    takes ``(B, 4R, 40)`` bands, ``(B, 4R)`` Hz, the recogniser's last layer and the `Conditions`.
    """

    sends_voicing = False
    #: The classes of its recogniser and its generator.
    peers: ClassVar[tuple[type[Hybrid], type[GeneratorNetwork]]]
    #: The factor on the codes before they are rounded for rate control.
    fineness: ClassVar[int] = 1
    #: See `find_voices`.
    change: float

    def traits(self, bands: Tensor, cents: Tensor, phones: Tensor) -> Tensor:
        """``(B, R, voice_size)`` evidence about the voice, to be averaged over speech.

        It does not depend on the level. ``bands`` is ``(B, 4R, 40)``; see `Conditions`.
        """
        raise NotImplementedError

    def connect(self, recognizer: Recognizer, generator: GeneratorNetwork, sizes: Sizes) -> Self:
        """Join the networks that it was trained with, which stay modules of their own."""
        own = [
            (each.options["detail_depth"], each.options["voice_size"]) for each in (self, generator)
        ]
        if not (
            isinstance(recognizer, self.peers[0])
            and isinstance(generator, self.peers[1])
            and recognizer.head.in_features == self.options["heard"]
            and own == [(sizes.detail_depth, sizes.voice_size)] * 2
            and sizes.detail_hop == DETAIL_HOP
        ):
            raise VlbrError("its encoder does not fit its recogniser, its generator or its sizes")
        self._peers = _Peers(recognizer, generator, sizes)
        return self

    def voices(self, speech: Speech, heard: Recognition) -> list[tuple[Voice, ...]]:
        personal = self.options["personal"]
        return [find_voices(each, personal, self.change) for each in self._evidence(speech, heard)]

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
            frames = slice(voice.start * FRAMES_PER_LATENT, None)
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
        return self.rows(codes, messages)

    def rows(self, codes: Tensor, messages: Sequence[Message]) -> list[tuple[tuple[int, ...], ...]]:
        """Each message's detail layer, from the network's ``(B, R, depth)``."""
        pairs = zip((codes * self.fineness).round().long().cpu(), messages, strict=True)
        return [tuple(map(tuple, rows[: message.rows].tolist())) for rows, message in pairs]

    def relax(self, speech: Speech, recognizer: Recognizer, depth: int) -> Conditions:
        """Conditions with soft phones, and gradients through every rounding."""
        own, features = self._peers.recognizer, speech.features
        whole = [features.f0.shape[1] * features.hop] * len(features.f0)
        scores, hidden, _ = own.hear(speech._replace(samples=whole))
        phones = own.smoothed(scores) if recognizer is own else recognizer.posteriors(features)
        bands, cents, spoken = to_bands(features.mcep), self._cents(features), speech_rows(phones)
        traits = self.traits(bands, cents, phones)
        level, voice = pool_voice(traits, row_levels(bands), spoken)
        usual = self._peers.generator.usual_voice[None]
        given = Conditions(
            phones,
            torch.zeros_like(phones[..., :2], dtype=torch.long),
            cents,
            level[:, None].expand_as(spoken),
            (usual if self.options["personal"] else straight_round(voice))[:, None].expand_as(
                traits
            ),
            spoken.new_zeros(*spoken.shape, self.options["detail_depth"]),
            torch.full_like(spoken, depth, dtype=torch.long),
        )
        codes = self(bands, features.f0, hidden, given)
        return given._replace(detail=straight_round(self._peers.generator.sent(codes, given.depth)))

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
        columns = traits, row_levels(bands), cents[:, ::FRAMES_PER_LATENT], speech_rows(phones)
        batch = [column.cpu() for column in columns]
        return [
            Evidence(*(column[row, : frame_count(samples, DETAIL_HOP)] for column in batch))
            for row, samples in enumerate(speech.samples)
        ]


def straight_round(values: Tensor) -> Tensor:
    """Round, and pass gradients through as if nothing had been done."""
    return values + (values.round() - values).detach()
