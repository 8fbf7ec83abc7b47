"""A loss as a user would write it. See docs/extending.md."""

import torch


class Tilt(torch.nn.Module):
    """The squared error of the spectral tilt, which is the first mel-cepstrum after the gain."""

    def forward(self, decoded, target):
        error = decoded.mcep[..., 1] - target.mcep[..., 1]  # (B, T)
        return error.square().mean(1)  # one value for each stretch
