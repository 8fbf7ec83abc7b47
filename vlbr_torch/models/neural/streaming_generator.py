"""The generator in a live call. Each row passes through it once, and it fills gaps itself."""

import torch
from torch import Tensor

from vlbr_torch.audio.bands import DB, FEATURE_HOP
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.message import Message
from vlbr_torch.models.neural.conditions import DETAIL_HOP, FRAMES_PER_LATENT, LOST, Conditions
from vlbr_torch.models.neural.generator_base import GeneratorNetwork, Prediction
from vlbr_torch.models.neural.streaming import Memory

#: Frames that MLPG sees before and after those that it gives.
_BEFORE, _AFTER = 12, 3
#: In a gap, the level falls by so many dB a frame, beyond so many frames from its nearer edge.
_FADE, _UNFADED = 1.5, 4


class StreamingGenerator(PieceSynthesizer):
    """Fades in a gap, where the generator could only guess."""

    conceals = True

    def __init__(self, generator: GeneratorNetwork) -> None:
        self._generator, self._memory = generator, Memory(last=False)
        self._given: Conditions | None = None
        self._kept: list[Tensor] = []  # a prediction's fields and the level, each (1, T, ...)
        self._done = 0  # frames of those that have been given
        self._due = 0  # frames that have been pushed and not yet given

    def push(self, piece: Message) -> list[Features]:
        self._given = given = self._generator.conditions([piece])
        self._due += frame_count(piece.samples, FEATURE_HOP)
        return self._speak(given, given.level.repeat_interleave(FRAMES_PER_LATENT, 1))

    def lose(self, samples: int) -> list[Features]:
        given, frames = self._held(samples // DETAIL_HOP), samples // FEATURE_HOP
        time = torch.arange(frames, device=given.level.device)
        fade = (time.minimum(frames - 1 - time) - _UNFADED).clamp_min(0) * (_FADE / DB)
        self._due += frames
        return self._speak(given, given.level[:, :1] - fade)

    def flush(self) -> list[Features]:
        if self._given is None:
            return []
        self._memory.last, given = True, self._held(0)
        return self._speak(given, given.level)

    def _held(self, rows: int) -> Conditions:
        """Lost rows that keep the last voice, level and pitch."""
        assert self._given is not None
        fields, before = self._given[:-1], self._given.depth.shape[1]
        held = Conditions(
            *(x[:, -1:].repeat_interleave(x.shape[1] // before * rows, 1) for x in fields)
        )
        return held._replace(depth=torch.full_like(held.depth, LOST))

    @torch.no_grad()
    def _speak(self, given: Conditions, level: Tensor) -> list[Features]:
        predicted = self._generator(given, self._memory)
        known = [*predicted, self._memory.queued(self, level, predicted.cents.shape[1])]
        if self._kept:
            known = [torch.cat(pair, 1) for pair in zip(self._kept, known, strict=True)]
        first, end = self._done, known[0].shape[1] - _AFTER
        end = first + self._due if self._memory.last else max(first, end)
        spent = max(0, end - _BEFORE)
        self._kept, self._done = [x[:, spent:] for x in known], end - spent
        self._due -= end - first
        if end == first:
            return []
        features = self._generator.render(Prediction(*known[:-1]), known[-1], None)
        return [features.select(0, slice(first, end))]
