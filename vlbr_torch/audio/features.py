"""The vocoder's parameters: what analysis measures and what a synthesiser generates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

#: Frequency warping that follows the mel scale at 16 kHz.
ALPHA = 0.42


@dataclass(frozen=True)
class Features:
    """Trajectories of one utterance, ``(T, ...)``, or of a padded batch, ``(B, T, ...)``.

    Attributes:
        mcep: ``(..., T, M + 1)`` mel-cepstra of a waveform within ±1, for unit-power excitation.
        f0: ``(..., T)`` in Hz, 0 where unvoiced.
        aperiodicity: ``(..., T, bands)`` natural log of the noise's share of the amplitude, at most
            0, in bands evenly spaced on the warped axis. None means plain pulses or noise.
        hop: Samples between frames.
    """

    mcep: Tensor
    f0: Tensor
    aperiodicity: Tensor | None
    hop: int

    def select(self, *index: int | slice | Tensor | None) -> "Features":
        """Index the leading dimensions of every trajectory."""
        noise = None if self.aperiodicity is None else self.aperiodicity[index]
        return Features(self.mcep[index], self.f0[index], noise, self.hop)


def concatenate(pieces: Sequence[Features]) -> Features:
    """Join features along their first dimension."""
    noise = [piece.aperiodicity for piece in pieces if piece.aperiodicity is not None]
    return Features(
        torch.cat([piece.mcep for piece in pieces]),
        torch.cat([piece.f0 for piece in pieces]),
        torch.cat(noise) if noise else None,
        pieces[0].hop,
    )
