"""Global variance (Toda and Tokuda, 2007): undoing the flatness of generated trajectories."""

import torch
from torch import Tensor

from vlbr_torch.audio.energy import log_energy

#: A word or two vary less than a sentence does, and must not be stretched to match one.
MAX_GAIN = 1.5


def global_variance(trajectory: Tensor, speech: Tensor) -> Tensor:
    """The variance ``(D,)`` of ``trajectory (T, D)`` over the frames of ``speech (T,)``."""
    return trajectory[speech].var(0, correction=0)


def restore_variance(trajectory: Tensor, speech: Tensor, target: Tensor) -> Tensor:
    """Stretch the speech frames about their mean, until their variance is ``target (D,)``.

    This is the closed form that Toda and Tokuda start their iteration from. Nothing is shrunk, or
    stretched by more than `MAX_GAIN`.
    """
    inside, count = speech[:, None], speech.sum()  # selecting the frames would wait for a device
    centre = trajectory.where(inside, 0).sum(0) / count.clamp(min=1)
    variance = (trajectory - centre).where(inside, 0).square().sum(0) / count.clamp(min=1)
    gain = (target / variance.clamp(min=1e-12)).sqrt().clamp(1, MAX_GAIN)
    return torch.where(inside & (count > 1), centre + gain * (trajectory - centre), trajectory)


def sharpen(mcep: Tensor, speech: Tensor, target: Tensor) -> Tensor:
    """`restore_variance` for mel-cepstra ``(T, M + 1)``, each frame keeping its power.

    Sharper formants alone would make vowels several decibels louder, and clip them.
    """
    restored = restore_variance(mcep, speech, target)
    gain = restored[:, 0] + (log_energy(mcep) - log_energy(restored)) / 2
    return torch.cat([gain[:, None], restored[:, 1:]], dim=1)
