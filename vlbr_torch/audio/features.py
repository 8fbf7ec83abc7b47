"""The vocoder's parameters: what analysis measures and what a synthesiser generates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.activity import Activity
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.ops.devices import upload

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
    #: The ``(..., N)`` samples, for a recogniser that reads them too. `Codec.analyzer` sets this,
    #: and features that are made from these, by an edit or otherwise, do not have it.
    waveform: Tensor | None = field(default=None, init=False, repr=False, compare=False)

    def select(self, *index: int | slice | Tensor | None) -> "Features":
        """Index the leading dimensions of every trajectory."""
        noise = None if self.aperiodicity is None else self.aperiodicity[index]
        return Features(self.mcep[index], self.f0[index], noise, self.hop)

    def amplified(self, log_gain: Tensor) -> "Features":
        """Louder by a ``(..., T)`` natural log of the amplitude."""
        change = torch.nn.functional.pad(log_gain[..., None], (0, self.mcep.shape[-1] - 1))
        return Features(self.mcep + change, self.f0, self.aperiodicity, self.hop)


class Speech(NamedTuple):
    """A batch of recordings, as a recogniser gets it.

    Attributes:
        samples: The length of each.
        features: Padded to ``(B, T, ...)``.
        waveform: ``(B, N)`` at 16 kHz, padded with silence.
        activity: Where a voice sounds, and the gain that raises quiet phrases.
    """

    samples: list[int]
    features: Features
    waveform: Tensor | None = None
    activity: Activity | None = None

    def frame_counts(self, hop: int) -> Tensor:
        """``(B,)`` lengths in frames of ``hop`` samples, on the features' device."""
        counts = torch.tensor([frame_count(samples, hop) for samples in self.samples])
        return upload(counts, self.features.f0.device)

    def raised_waveform(self) -> Tensor:
        """The waveform with the gain of the ``activity``."""
        assert self.waveform is not None
        return self.activity.raised(self.waveform) if self.activity else self.waveform

    def raised_features(self) -> Features:
        """The features with the gain of the ``activity``, for a recogniser."""
        if self.activity is None:
            return self.features
        gain = self.activity.log_gain(self.features.hop, self.features.f0.shape[1])
        return self.features.amplified(gain.to(self.features.mcep))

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
        [utterance.select(None, index.clamp_max(len(utterance.f0) - 1)) for utterance in utterances]
    )
