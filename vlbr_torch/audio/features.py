"""The vocoder's parameters: what analysis measures and what a synthesiser generates."""

from dataclasses import dataclass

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

    def select(self, row: int, frames: int) -> "Features":
        """The first ``frames`` frames of one utterance of a batch."""
        noise = None if self.aperiodicity is None else self.aperiodicity[row, :frames]
        return Features(self.mcep[row, :frames], self.f0[row, :frames], noise, self.hop)
