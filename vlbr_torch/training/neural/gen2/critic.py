"""A pretrained speech network as a critic, which hears generated spectra through the vocoder."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from vlbr_torch import ops
from vlbr_torch.audio.bands import to_mcep
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.models.neural.blocks import layer_norm

_PEAK = 0.5
_QUIETEST = 0.1  # peak, relative to the level, that is still raised to `_PEAK`


class Critic(nn.Module):
    """The distance between what a frozen ``listener`` finds in two versions of the same speech.

    The listener turns ``(B, N)`` samples at 16 kHz, with peaks near 0.5, into a list of
    ``(B, frames, width)`` layers, and passes gradients.
    """

    def __init__(self, listener: nn.Module) -> None:
        super().__init__()
        self.listener = listener.requires_grad_(False)

    def forward(self, made: Tensor, real: Features) -> Tensor:
        """``(B,)`` mean squared distances between the normalised layers.

        ``made`` is ``(B, T, 40)`` bands; they and ``real`` are relative to the speech's level.
        Both filter the same excitation, so only the spectra are judged.
        """
        self.listener.eval()
        with torch.no_grad():
            source = vocode(replace(real, mcep=torch.zeros_like(real.mcep)))
            original = ops.mlsa(source, real.mcep, alpha=ALPHA, hop=real.hop)
            gain = _PEAK / original.abs().amax(1, keepdim=True).clamp_min(_QUIETEST)
            wanted = self.listener(gain * original)
        found = self.listener(gain * ops.mlsa(source, to_mcep(made), alpha=ALPHA, hop=real.hop))
        pairs = zip(found, wanted, strict=True)
        distances = [
            (layer_norm(a.float()) - layer_norm(b.float())).square().mean((1, 2)) for a, b in pairs
        ]
        return torch.stack(distances).mean(0)
