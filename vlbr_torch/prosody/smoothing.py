"""Smoothing a contour in time."""

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE


def moving_average(values: Tensor, hop: int, seconds: float = 0.02) -> Tensor:
    """Average ``values (T,)``, one every ``hop`` samples, over ``seconds`` to either side."""
    radius = round(seconds * SAMPLE_RATE) // hop
    padded = torch.nn.functional.pad(values[None], (radius, radius), mode="replicate")[0]
    return padded.unfold(0, 2 * radius + 1, 1).mean(-1)
