"""The vocoder's parameters: what analysis measures and what a synthesiser generates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.framing import frame_count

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


class Speech(NamedTuple):
    """A batch of recordings: their lengths in samples, and padded ``(B, T, ...)`` features."""

    samples: list[int]
    features: Features
    waveform: Tensor | None = None  # (B, N) at 16 kHz, padded with silence

    def utterances(self) -> list[Features]:
        """Each recording's own frames."""
        counts = (frame_count(samples, self.features.hop) for samples in self.samples)
        return [self.features.select(row, slice(count)) for row, count in enumerate(counts)]


def concatenate(pieces: Sequence[Features]) -> Features:
    """Join features along their first dimension."""
    noise = [piece.aperiodicity for piece in pieces if piece.aperiodicity is not None]
    return Features(
        torch.cat([piece.mcep for piece in pieces]),
        torch.cat([piece.f0 for piece in pieces]),
        torch.cat(noise) if noise else None,
        pieces[0].hop,
    )


def stack(utterances: Sequence[Features], frames: int) -> Features:
    """A batch of ``frames`` frames, in which each utterance's last frame is held."""
    index = torch.arange(frames, device=utterances[0].f0.device)
    return concatenate(
        [each.select(None, index.clamp_max(len(each.f0) - 1)) for each in utterances]
    )
