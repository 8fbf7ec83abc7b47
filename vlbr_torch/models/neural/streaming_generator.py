"""The generator in a live call. Each frame passes through it once, and it fills gaps itself."""

import torch
from torch import Tensor

from vlbr_torch.audio.bands import DB, FEATURE_HOP
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.interfaces import PieceSynthesizer
from vlbr_torch.message import DETAIL_HOP, Message
from vlbr_torch.models.neural.conditions import LOST, Conditions
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.generator_base import GeneratorNetwork, Prediction
from vlbr_torch.models.neural.streaming import StreamingState

#: Frames that MLPG sees before and after those that it gives.
_MLPG_PAST, _MLPG_FUTURE = 12, 3
#: In a gap, the level falls by so many dB a frame, beyond so many frames from its nearer edge.
_FADE_DB, _UNFADED_FRAMES = 1.5, 4


class StreamingGenerator(PieceSynthesizer):
    """Runs MLPG on a sliding window of predictions. It fades in a gap, where it can only guess."""

    conceals = True

    def __init__(self, generator: GeneratorNetwork) -> None:
        self._generator = generator
        self._state = StreamingState(is_last=False)
        self._last_conditions: Conditions | None = None
        self._window: list[Tensor] = []  # the fields of a prediction and the level, (1, T, ...)
        self._given = 0  # frames of the window that have been returned
        self._due = 0  # frames that have been pushed and not yet returned

    def push(self, chunk: Message) -> list[Features]:
        conditions = self._last_conditions = self._generator.conditions([chunk])
        self._due += frame_count(chunk.samples, FEATURE_HOP)
        return self._generate(conditions, conditions.level.repeat_interleave(FRAMES_PER_LATENT, 1))

    def lose(self, samples: int) -> list[Features]:
        conditions, frames = self._lost_frames(samples // DETAIL_HOP), samples // FEATURE_HOP
        time = torch.arange(frames, device=conditions.level.device)
        from_edge = time.minimum(frames - 1 - time)
        fade = (from_edge - _UNFADED_FRAMES).clamp_min(0) * (_FADE_DB / DB)
        self._due += frames
        return self._generate(conditions, conditions.level[:, :1] - fade)

    def flush(self) -> list[Features]:
        if self._last_conditions is None:
            return []
        self._state.is_last = True
        nothing = self._lost_frames(0)
        return self._generate(nothing, nothing.level)

    def _lost_frames(self, count: int) -> Conditions:
        """Latent frames that are marked as lost, and hold the last voice, level and pitch."""
        assert self._last_conditions is not None
        latent_frames = self._last_conditions.depth.shape[1]
        held = [
            field[:, -1:].repeat_interleave(field.shape[1] // latent_frames * count, 1)
            for field in self._last_conditions[:-1]
        ]
        conditions = Conditions(*held)
        return conditions._replace(depth=torch.full_like(conditions.depth, LOST))

    @torch.no_grad()
    def _generate(self, conditions: Conditions, level: Tensor) -> list[Features]:
        """The frames that these conditions complete, at the ``(1, T)`` level."""
        prediction = self._generator(conditions, self._state)
        window = [*prediction, self._state.queued(self, level, prediction.cents.shape[1])]
        if self._window:
            window = [torch.cat(pair, 1) for pair in zip(self._window, window, strict=True)]

        first = self._given
        if self._state.is_last:
            end = first + self._due
        else:
            end = max(first, window[0].shape[1] - _MLPG_FUTURE)
        dropped = max(0, end - _MLPG_PAST)
        self._window = [field[:, dropped:] for field in window]
        self._given = end - dropped
        self._due -= end - first
        if end == first:
            return []
        features = self._generator.render(Prediction(*window[:-1]), window[-1], None)
        return [features.select(0, slice(first, end))]
