"""A least-squares GAN (Mao et al. 2017), against over-smoothed spectra."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.bands import network_input
from vlbr_torch.models.neural.blocks import Trunk
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, group_frames
from vlbr_torch.training.neural.losses import CodecLoss, Reconstruction

_ORDERS, _WIDTH, _LAGS = 32, 128, (1, 1)


class Discriminator(nn.Module):
    """Tells real from decoded speech by about 160 ms of mel-cepstra.

    It sees means over 40 ms, so that the analysis's jitter from frame to frame is no clue.
    """

    def __init__(self) -> None:
        super().__init__()
        self.trunk = Trunk(2 * _ORDERS, _WIDTH, _LAGS)
        self.head = nn.Linear(_WIDTH, 1)

    def forward(self, bands: Tensor) -> Tensor:
        """``(B, 4L, 40)`` bands, relative to the level, give ``(B, L)``: 1 for real, 0 if not."""
        cepstra = network_input(bands)[..., :_ORDERS]
        means = functional.avg_pool1d(cepstra.mT, 4, 2, 1, count_include_pad=False).mT
        return self.head(self.trunk(group_frames(means, 2))[-1])[..., 0].float()

    def generator_loss(self, decoded: Tensor) -> Tensor:
        """``(B, L)``: how far the decoded bands are from passing. It moves no weight here."""
        frozen = {name: weight.detach() for name, weight in self.named_parameters()}
        return (1 - torch.func.functional_call(self, frozen, decoded)).square()

    def own_loss(self, decoded: Tensor, target: Tensor) -> Tensor:
        """``(B, L)``: how badly it tells the two apart. It moves only the weights here."""
        of_decoded, of_target = self(torch.cat([decoded.detach(), target])).chunk(2)
        return of_decoded.square() + (1 - of_target).square()


class AdversarialLoss(CodecLoss):
    """The generator's loss against a `Discriminator`, in the speech that arrived.

    That and `discriminator_loss` each move their own network, so one optimiser takes their sum.
    """

    def __init__(self) -> None:
        super().__init__()
        self.discriminator = Discriminator()

    def forward(self, step: Reconstruction) -> Tensor:
        return _mean_in_speech(self.discriminator.generator_loss(step.decoded_bands), step)

    def discriminator_loss(self, step: Reconstruction) -> Tensor:
        """``(B,)``. It nears 0 as the discriminator wins."""
        own_loss = self.discriminator.own_loss(step.decoded_bands, step.target_bands)
        return _mean_in_speech(own_loss, step)


def _mean_in_speech(loss: Tensor, step: Reconstruction) -> Tensor:
    return (loss * (step.speech * step.arrived)[:, ::FRAMES_PER_LATENT]).mean(1)
