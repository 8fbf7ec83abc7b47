"""The sender's networks in a live call. Each row passes through them once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.interfaces import StreamingEncoder
from vlbr_torch.message import Knots, Message, Sizes, Voice
from vlbr_torch.models.neural.conditions import DETAIL_HOP, FRAMES_PER_LATENT
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.models.neural.hybrid import PHONE_HOP, STATES, path_alignment, without_pauses
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.speaker import Evidence, VoiceTracker, row_levels, speech_rows
from vlbr_torch.models.neural.streaming import Memory
from vlbr_torch.phonetics.phones import IS_VOICED, PHONES
from vlbr_torch.prosody.pitch.knots import fit_knots

_PITCH_PAST = 160  # frames that the knots are fitted with; every spacing divides it


class TransformStreamingEncoder(StreamingEncoder):
    """The path is decided at each piece's end, as the recogniser has seen beyond that already."""

    def __init__(
        self, recognizer: PhoneRecognizer, encoder: Any, generator: TransformGenerator, sizes: Sizes
    ) -> None:
        self._recognizer, self._encoder, self._generator = recognizer, encoder, generator
        self._sizes, self.look_ahead = sizes, int(recognizer.look_ahead)
        self._memory, self._tracker = Memory(last=False), VoiceTracker(encoder.options["personal"])
        self._waiting: dict[str, Tensor] = {}  # each (1, R, ...), from the next piece's start
        self._correct = recognizer.follow_waveform()
        self._state: Tensor | None = None
        self._spoken = torch.zeros(_PITCH_PAST)

    @torch.no_grad()
    def hear(self, speech: Speech, frames: slice, last: bool) -> None:
        features = speech.features.select(slice(None), frames)
        raised = to_bands(speech.raised_features().mcep[:, frames])
        bands, self._memory.last = to_bands(features.mcep), last
        found = {
            "heard": self._recognizer(raised, memory=self._memory).layers[-1],
            "paired": self._encoder.paired(bands, features.f0, self._memory),
            "bands": bands.unflatten(1, (-1, FRAMES_PER_LATENT)),
            "f0": features.f0.cpu().unflatten(1, (-1, FRAMES_PER_LATENT)),
        }
        before = self._waiting
        self._waiting = {
            name: torch.cat([before[name], x], 1) if before else x for name, x in found.items()
        }

    @torch.no_grad()
    def piece(
        self, speech: Speech, span: range, resolution: int, known: Callable[[Voice], Voice]
    ) -> Message:
        samples = len(span)
        count, f0 = frame_count(samples, DETAIL_HOP), self._waiting["f0"].flatten()
        rows = {name: x[:, :count] for name, x in self._waiting.items()}
        self._waiting = {name: x[:, count:] for name, x in self._waiting.items()}

        assert speech.waveform is not None and speech.activity is not None
        waveform = speech.activity.raised(speech.waveform)[:, : speech.samples[0]]
        heard = self._correct(rows["heard"], waveform, span.start)
        voiced = speech.activity.voiced[:, span.start // PHONE_HOP :]
        path = self._path(without_pauses(self._recognizer.log_posterior(heard), voiced))
        found = path_alignment(path[: frame_count(samples, PHONE_HOP)])
        pitch = self._knots(f0, path // STATES, samples, resolution)
        piece = Message(samples, PHONE_HOP, found.phones, found.durations, pitch, sizes=self._sizes)
        piece = replace(piece, voices=(known(self._voice(rows["bands"].flatten(1, 2), piece)),))
        given = self._generator.conditions([piece])
        codes = self._encoder.encode(rows["paired"], heard, given, self._memory)
        return replace(piece, detail=self._encoder.rows(codes, [piece])[0])

    def _path(self, scores: Tensor) -> Tensor:
        """``(T,)`` states on the CPU, going on from the last piece's."""
        path = self._recognizer.search(scores, None, self._state)
        last = functional.one_hot(path[:, -1], len(PHONES) * STATES)
        self._state = last.to(scores.dtype).log().view_as(scores[:, 0])
        return path[0].cpu()

    def _knots(self, f0: Tensor, phones: Tensor, samples: int, resolution: int) -> Knots:
        """``f0`` goes on beyond the piece, where no phones rule out stray pitch yet."""
        voiced = torch.tensor(IS_VOICED)[phones].repeat_interleave(PHONE_HOP // FEATURE_HOP)
        spoken = torch.cat([self._spoken, f0[: len(voiced)] * voiced])
        self._spoken = spoken[-_PITCH_PAST:]
        track = torch.cat([spoken, f0[len(voiced) :]])
        values = fit_knots(track, FEATURE_HOP, resolution, self._sizes).values
        spacing = self._sizes.pitch_resolutions[resolution].spacing
        first = _PITCH_PAST * FEATURE_HOP // spacing
        return Knots(resolution, values[first : first + frame_count(samples, spacing) + 1])

    def _voice(self, bands: Tensor, piece: Message) -> Voice:
        given = self._generator.conditions([piece])
        traits = self._encoder.traits(bands, given.cents, given.phones)
        pitch = given.cents[:, ::FRAMES_PER_LATENT]
        columns = traits, row_levels(bands), pitch, speech_rows(given.phones)
        evidence = Evidence(*(column[0].cpu() for column in columns))
        return self._tracker.update(evidence, evidence.rows(slice(0)))
