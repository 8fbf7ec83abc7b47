"""The networks' three kinds of frame, and going from one to another."""

import torch
from torch import Tensor

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.message import DETAIL_HOP

#: Samples in a frame of phones.
PHONE_HOP = 320
#: Frames of phones, and of features, in a latent frame of 40 ms.
PHONES_PER_LATENT, FRAMES_PER_LATENT = DETAIL_HOP // PHONE_HOP, DETAIL_HOP // FEATURE_HOP


def group_frames(x: Tensor, size: int) -> Tensor:
    """``(B, T, D)`` to ``(B, T / size, size * D)``. T must be a multiple of ``size``."""
    return x.reshape(len(x), x.shape[1] // size, size * x.shape[-1])


def mask_padding(x: Tensor, lengths: Tensor | None) -> Tensor:
    """``(B, T, D)`` with zeros beyond ``(B,)`` lengths, as look-ahead finds beyond the end."""
    if lengths is None:
        return x
    inside = torch.arange(x.shape[1], device=x.device) < lengths[:, None]
    return x.where(inside[..., None], 0)


def frames_covering(lengths: Tensor, hop: int) -> Tensor:
    """How many frames of ``hop`` units cover each of these lengths."""
    return (lengths + (hop - 1)) // hop
