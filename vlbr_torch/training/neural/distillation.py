"""What the recogniser learns to predict, with or without a transcript: a teacher's features."""

from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.framing import PHONE_HOP, PHONES_PER_LATENT


class Teacher(Protocol):
    """Any ``nn.Module`` whose frame ``t`` is centred on sample ``centre + t * hop``.

    If it sets ``batched = True``, it is given ``(B, N)`` samples, and gives ``(B, T, size)``.
    """

    hop: int
    centre: int

    def __call__(self, waveform: Tensor) -> Tensor:
        """``(N,)`` samples at 16 kHz, at least a second of them, give ``(T, size)``."""


class TeacherTargets(nn.Module):
    """A frozen `Teacher`'s features for each latent frame, with every channel standardised.

    Args:
        teacher: It is frozen.
        sample: ``(B, N)`` samples of speech, which give the mean and the deviation.
    """

    teacher: Teacher
    mean: Tensor
    deviation: Tensor

    def __init__(self, teacher: Any, sample: Tensor) -> None:
        super().__init__()
        if not all(hasattr(teacher, name) for name in ("hop", "centre")):
            raise VlbrError(f"the teacher {type(teacher).__name__} must state its hop and centre")
        self.teacher = teacher.requires_grad_(False).eval()
        features = self._every_20_ms(sample).flatten(0, 1)
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("deviation", features.std(0, correction=0).clamp_min(1e-6))

    @property
    def width(self) -> int:
        """Values in a frame."""
        return len(self.mean)

    def forward(self, waveform: Tensor) -> Tensor:
        """``(B, 640 L)`` samples give ``(B, L, width)``."""
        features = self._every_20_ms(waveform).unflatten(1, (-1, PHONES_PER_LATENT)).mean(2)
        return (features - self.mean) / self.deviation

    @torch.no_grad()
    def _every_20_ms(self, waveform: Tensor) -> Tensor:
        """The teacher's frames, interpolated to the middle of each pair of 10 ms frames."""
        padded = functional.pad(waveform, (0, max(0, SAMPLE_RATE - waveform.shape[1])))
        if getattr(self.teacher, "batched", False):
            features = self.teacher(padded).float()
        else:
            features = torch.stack([self.teacher(samples) for samples in padded]).float()
        centres = torch.arange(FEATURE_HOP // 2, waveform.shape[1], PHONE_HOP, device=padded.device)
        position = (centres - self.teacher.centre) / self.teacher.hop
        position = position.clamp(0, features.shape[1] - 1)
        before, after = features[:, position.floor().long()], features[:, position.ceil().long()]
        return torch.lerp(before, after, position.frac()[:, None])
