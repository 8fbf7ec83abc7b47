"""What the encoder and the generator both start from: a cosine transform, and their side inputs."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, group_frames

#: Values that stand for a phone, and for the pitch of a latent frame.
PHONE_SIZE, PITCH_SIZE = 24, 2 * FRAMES_PER_LATENT

#: About where the pitch's mean and its slope come among the codes.
_PITCH_RANKS = [6, 26]


def cosine_transform(codes: int) -> Tensor:
    """``(codes, 4 * 41)``: the smoothest cosines over a latent frame's cepstra and its pitch.

    The rows are ordered by their frequency in time and in quefrency, the lowest first.
    """
    time = torch.arange(FRAMES_PER_LATENT)
    cosines = (torch.pi * time[:, None] * (time + 0.5) / FRAMES_PER_LATENT).cos()
    basis = torch.kron(functional.normalize(cosines), torch.eye(BANDS + 1))
    roughness = (1 + 2.5 * time[:, None]) * (2.0 + torch.arange(BANDS + 1))
    roughness[: len(_PITCH_RANKS), BANDS] = roughness.flatten().sort().values[_PITCH_RANKS] + 0.1
    return basis[roughness.flatten().argsort(stable=True)[:codes]]


def phone_embedding(phone_count: int) -> nn.Linear:
    """From one-hot or soft phones to ``PHONE_SIZE`` values of about unit size."""
    layer = nn.Linear(phone_count, PHONE_SIZE, bias=False)
    nn.init.uniform_(layer.weight, -1.7, 1.7)
    return layer


def pitch_features(cents: Tensor) -> Tensor:
    """``(B, 4L)`` cents as ``(B, L, PITCH_SIZE)`` heights and slopes, each within its own frame."""
    frames = group_frames(cents[..., None], FRAMES_PER_LATENT)
    extrapolated = 2 * frames[..., -1:] - frames[..., -2:-1]
    slopes = (frames.diff(dim=2, append=extrapolated) / 30).tanh()
    return torch.cat([(frames - 1900) / 600, slopes], 2)
