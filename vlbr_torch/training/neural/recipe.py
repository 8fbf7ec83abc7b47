"""What the generator and the encoder see in a step, and what they are scored on."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import GRID, Sizes
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.prosody.pitch.knots import knot_contour
from vlbr_torch.training.data import augment
from vlbr_torch.training.data.dataset import SpeechDataset
from vlbr_torch.training.data.distortion import distort
from vlbr_torch.training.data.module import Batch

_GRID_FRAMES = GRID // FEATURE_HOP


@dataclass(frozen=True)
class LossWeights:
    """Of the terms of `GeneratorTraining`."""

    spectrum: float
    features: float
    phones: float
    source: float
    rate: float
    waveform: float


@dataclass(frozen=True)
class Recipe:
    """The config's ``recipe``.

    Attributes:
        batch_size: Stretches in a step, over all ranks.
        frames: 10 ms frames in a stretch, a multiple of 16.
        perturbation: Strength of the changes of speaker, from 0 to 1.
        degraded: Share of the stretches whose input spectra, but not targets, are degraded.
        depths: How often each number of detail codes, from 0 up, is drawn.
        code_bits: Bits that a detail code may take before it is charged for more.
        weights: Of the losses. That of the waveform needs ``perturbation`` to be 0.
        distorted: Share whose input is analysed again from a distorted waveform.
    """

    batch_size: int
    frames: int
    perturbation: float
    degraded: float
    depths: Sequence[float]
    code_bits: float
    weights: LossWeights
    distorted: float = 0.0

    def __post_init__(self) -> None:
        augment.check_shares(self.perturbation, self.degraded, self.distorted)
        if self.frames < 1 or self.frames % _GRID_FRAMES:
            raise VlbrError(f"recipe.frames must be a positive multiple of {_GRID_FRAMES}")
        if min(self.depths, default=0) < 0 or not sum(self.depths):
            raise VlbrError("recipe.depths must be 0 or more, and not all 0")
        if self.weights.waveform and self.perturbation:
            raise VlbrError("recipe.weights.waveform needs recipe.perturbation=0")

    def draw(self, sizes: Sizes, from_text: bool, dataset: SpeechDataset, augmented: bool) -> Batch:
        """One example, with everything random that the losses use.

        ``clean`` and ``f0`` are the targets, and ``input`` and ``heard_f0`` what the sender has.
        """
        stretch, lot = dataset.draw(self.frames), float(torch.rand(()))
        distorted, degraded = (
            augmented and lot < self.distorted,
            augmented and lot > 1 - self.degraded,
        )
        heard = dataset.analyzer(distort(stretch.waveform.flatten())) if distorted else stretch
        (clean, bands), (f0, heard_f0) = augment.new_voice(
            torch.stack([stretch.mcep, heard.mcep]),
            torch.stack([stretch.f0, heard.f0]),
            self.perturbation * augmented,
        )
        depth = torch.multinomial(torch.tensor(self.depths, dtype=torch.float), 1)[0]
        # Coarse pitch goes with few codes, as it does under rate control.
        resolution = int(((depth + 4 * torch.randn(())) / 7).round().clamp(0, 2))
        cents = knot_contour(heard_f0, FEATURE_HOP, sizes.pitch_resolutions[resolution])
        if degraded:
            bands = augment.degrade(bands[None])[0]
            # In degraded speech the tracker misses some voiced stretches.
            heard_f0 = heard_f0 * (torch.rand(self.frames // 8) > 0.15).repeat_interleave(8)
        # A live receiver learns the voice a few values at a time, and has no syllable labels.
        known = (torch.rand(sizes.voice_size) < 0.5) | (torch.rand(()) < 0.9) | (not augmented)
        labelled = (torch.rand(()) < 0.75) | (from_text or not augmented)
        example = {
            "clean": clean,
            "input": bands,
            "degraded": torch.tensor(distorted or degraded),
            "f0": f0,
            "heard_f0": heard_f0,
            "cents": cents,
            "aperiodicity": stretch.aperiodicity,
            "states": stretch.states,
            "labels": stretch.labels[1::2] * labelled,
            "depth": depth,
            "known": known,
            "level_error": 0.15 * augmented * torch.randn(()),
            "dither": torch.rand(self.frames // FRAMES_PER_LATENT, sizes.detail_depth) - 0.5,
        }
        with_audio = self.weights.waveform or not augmented
        return example | ({"waveform": stretch.waveform.flatten()} if with_audio else {})
