"""Syllable labels of Cernak et al. (2014): average log F0 and log energy, in three bits each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from vlbr_torch.audio.energy import log_energy
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import rescale_durations
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.message import LABELS
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify

#: The cells cover three standard deviations on each side of the mean.
_STEP = 6 / LABELS
_LEAST_DEVIATION = 1e-3


def stress_labels(script: Script) -> tuple[tuple[int, int], ...]:
    """The labels of the conventional context set: each syllable's stress and accent."""
    return tuple(
        (int(bool(syllable.stressed)), int(bool(syllable.accented)))
        for syllable in script.syllables
    )


def syllable_averages(
    phones: Sequence[int],
    durations: Sequence[int],
    hop: int,
    features: Features,
    phone_set: PhoneSet = ENGLISH,
) -> Tensor:
    """Each syllable's mean log F0 and mean log energy, ``(syllables, 2)``, on the CPU.

    ``durations`` are in frames of ``hop`` samples. F0 is averaged over voiced frames, and is NaN
    for a syllable with none.
    """
    total = len(features.f0)
    edges = [0, *accumulate(rescale_durations(list(durations), hop, features.hop, total))]
    spans = [(edges[span.start], edges[span.stop]) for span in syllabify(phones, phone_set)]
    start, end = torch.tensor(spans, dtype=torch.long).view(-1, 2).unbind(1)
    start = start.clamp(max=total - 1)
    end = end.maximum(start + 1)

    f0 = features.f0.detach()
    voiced = (f0 > 0).to(f0.dtype)
    columns = [
        f0.clamp(min=1).log(),
        log_energy(features.mcep.detach()),
        voiced,
        f0.new_ones(total),
    ]
    running = torch.stack(columns, dim=1).cpu().double().cumsum(0)
    running = torch.nn.functional.pad(running, (0, 0, 1, 0))
    sums = running[end] - running[start]
    return sums[:, :2] / sums[:, 2:]


@dataclass(frozen=True)
class SyllableCodebook:
    """One speaker's two scalar quantisers: eight equal cells from μ − 3σ to μ + 3σ.

    Attributes:
        mean: μ of the syllables' log F0 (Hz) and of their log energy.
        deviation: σ of the same.
    """

    mean: tuple[float, float]
    deviation: tuple[float, float]

    @classmethod
    def fit(
        cls, examples: Iterable[tuple[Sequence[int], Sequence[int], int, Features, PhoneSet]]
    ) -> "SyllableCodebook":
        """Measure a speaker's utterances, each given as the arguments of `label`."""
        averages = [syllable_averages(*example) for example in examples]
        return cls.from_averages(torch.cat([torch.zeros(0, 2), *averages]))

    @classmethod
    def from_averages(cls, averages: Tensor) -> "SyllableCodebook":
        """The codebook for a speaker's `syllable_averages`, ``(syllables, 2)``."""
        if averages[:, 0].isfinite().sum() < 2:
            raise VlbrError("a syllable codebook needs at least two voiced syllables")
        mean = averages.nanmean(0)
        deviation = (averages - mean).square().nanmean(0).sqrt().clamp(min=_LEAST_DEVIATION)
        return cls(tuple(mean.tolist()), tuple(deviation.tolist()))  # type: ignore[arg-type]

    def label(
        self,
        phones: Sequence[int],
        durations: Sequence[int],
        hop: int,
        features: Features,
        phone_set: PhoneSet = ENGLISH,
    ) -> tuple[tuple[int, int], ...]:
        """The pitch and energy labels of each syllable; ``durations`` count ``hop`` samples."""
        return self.quantize(syllable_averages(phones, durations, hop, features, phone_set))

    def quantize(self, averages: Tensor) -> tuple[tuple[int, int], ...]:
        """Label `syllable_averages`. An unvoiced syllable repeats the pitch label before it."""
        scores = (averages - averages.new_tensor(self.mean)) / averages.new_tensor(self.deviation)
        cells = (scores / _STEP + LABELS / 2).floor().clamp(0, LABELS - 1).nan_to_num(-1).long()
        labels, previous = [], LABELS // 2
        for pitch, energy in cells.tolist():
            previous = previous if pitch < 0 else pitch
            labels.append((previous, max(energy, 0)))
        return tuple(labels)

    def to_part(self) -> Part:
        """The stored form."""
        config = {"kind": "syllables", "mean": list(self.mean), "deviation": list(self.deviation)}
        return Part(config, {})

    @classmethod
    def from_part(cls, part: Part) -> "SyllableCodebook":
        """Undo `to_part`."""
        try:
            (pitch, energy), (pitch_spread, energy_spread) = (
                map(float, part.config[key]) for key in ("mean", "deviation")
            )
        except (KeyError, TypeError, ValueError, OverflowError):
            raise VlbrError("the syllable codebook is incomplete") from None
        spreads = (pitch_spread, energy_spread)
        if not (abs(pitch) < 1e3 and abs(energy) < 1e3 and all(0 < s < 1e3 for s in spreads)):
            raise VlbrError("the syllable codebook is damaged")
        return cls((pitch, energy), spreads)
