"""How a phone's frames are shared among the states of its model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.models.hmm.gaussians import Gaussians

STATES = 5


def state_durations(duration: Gaussians, phone_frames: Sequence[int] | None = None) -> Tensor:
    """The frames ``(N, S)`` in each state, given the ``(N, 1)`` duration Gaussians of the phones.

    To fill ``phone_frames``, each state lasts ``mean + ρ · variance``, with one ρ for the phone:
    equations 8 and 9 of Tokuda et al. (1998). Frames are rounded as hts_engine rounds them. A phone
    of fewer than S frames gives one frame each to states spread evenly over the model.
    """
    mean, variance = duration.mean[:, 0].double(), duration.variance[:, 0].double()
    states = mean.shape[1]
    if phone_frames is None:
        return (mean + 0.5).floor().clamp(min=1).long()
    wanted = mean.new_tensor(phone_frames)[:, None]
    target = wanted.clamp(min=states)
    rho = (target - mean.sum(1, keepdim=True)) / variance.sum(1, keepdim=True)  # equation 9
    frames = (mean + rho * variance + 0.5).floor().clamp(min=1)  # equation 8
    while (step := (target - frames.sum(1, keepdim=True)).sign()).any():
        error = (rho - (frames + step - mean) / variance).abs()
        best = error.masked_fill(frames + step < 1, math.inf).argmin(1, keepdim=True)
        frames.scatter_add_(1, best, step)
    edges = torch.linspace(0, 1, states + 1).to(mean)
    spread = (edges * wanted + 0.5).floor().diff(dim=1)
    return torch.where(wanted < states, spread, frames).long()
