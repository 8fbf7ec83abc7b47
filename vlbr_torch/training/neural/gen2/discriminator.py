"""A least-squares GAN's discriminator (Mao et al. 2017), against over-smoothed spectra."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import network_input
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.framing import group_frames
from vlbr_torch.models.neural.streaming import StreamingState

_ORDERS, _WIDTH, _LAGS = 32, 128, (1, 1)


class Discriminator(nn.Module):
    """Tells real from generated speech by about 160 ms of mel-cepstra.

    It sees means over 40 ms, so that the analysis's jitter from frame to frame is no clue.
    """

    def __init__(self) -> None:
        super().__init__()
        self.trunk = Trunk(2 * _ORDERS, _WIDTH, _LAGS)
        self.head = nn.Linear(_WIDTH, 1)

    def forward(self, bands: Tensor) -> Tensor:
        """``(B, 4R, 40)`` bands, relative to the level, give ``(B, R)``: 1 for real, 0 if not."""
        cepstra = network_input(bands)[..., :_ORDERS]
        means = functional.avg_pool1d(cepstra.mT, 4, 2, 1, count_include_pad=False).mT
        return self.head(self.trunk(group_frames(means, 2), StreamingState())[-1])[..., 0].float()

    def losses(self, made: Tensor, real: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The generator's ``(B,)`` loss, and its own, for rows of ``(B, R)`` weights.

        Each has a gradient for its own network alone, so one optimiser can minimise their sum.
        """
        fixed = {name: each.detach() for name, each in self.named_parameters()}
        fooling = (1 - torch.func.functional_call(self, fixed, made)).square()
        of_made, of_real = self(torch.cat([made.detach(), real])).chunk(2)
        telling = of_made.square() + (1 - of_real).square()
        return (fooling * weight).mean(1), (telling * weight).mean(1)
