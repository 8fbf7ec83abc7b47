"""Distances between original and decoded speech, and confidence intervals for them.

The frame measures take time-aligned trajectories of one utterance. Where nothing can be compared,
as for pitch in a whisper, they give NaN, which `bootstrap` leaves out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.energy import log_energy
from vlbr_torch.phonetics.phones import PAUSE

_DB_PER_LOG_POWER = 10 / math.log(10)


class PitchError(NamedTuple):
    """How two F0 tracks differ. All but the last are over the frames voiced in both."""

    median_cents: float
    rms_cents: float
    rms_hz: float
    correlation: float
    voicing_percent: float


class Interval(NamedTuple):
    """A mean and the ends of its confidence interval. ``f"{interval:.2f}"`` prints all three.

    The ends are NaN, and are not printed, where there is only one value.
    """

    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        if math.isnan(self.low):
            return "–" if math.isnan(self.mean) else format(self.mean, spec)
        return f"{self.mean:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def speech_frames(mcep: Tensor, range_db: float = 40.0) -> Tensor:
    """``(T,)``, true for the frames within ``range_db`` of the utterance's loudest."""
    level = _DB_PER_LOG_POWER * log_energy(mcep)
    return level > level.max() - range_db


def mel_cepstral_distortion(
    reference: Tensor, decoded: Tensor, mask: Tensor | None = None
) -> float:
    """Mean distortion in dB between ``(T, M + 1)`` mel-cepstra, without the gain ``c[0]``."""
    return _mean(frame_distortion(reference, decoded), mask)


def frame_distortion(reference: Tensor, decoded: Tensor) -> Tensor:
    """``(T,)``, the distortion of each frame in dB."""
    difference = (reference - decoded)[..., 1:]
    return _DB_PER_LOG_POWER * (2 * difference.square().sum(-1)).sqrt()


def energy_error(reference: Tensor, decoded: Tensor, mask: Tensor | None = None) -> float:
    """Root-mean-square difference in dB of the frame power of ``(T, M + 1)`` mel-cepstra."""
    difference = log_energy(reference) - log_energy(decoded)
    return _DB_PER_LOG_POWER * math.sqrt(_mean(difference.square(), mask))


def pitch_error(reference: Tensor, decoded: Tensor) -> PitchError:
    """Compare ``(T,)`` tracks in Hz, 0 where unvoiced."""
    voicing = 100 * _mean(((reference > 0) != (decoded > 0)).float())
    both = (reference > 0) & (decoded > 0)
    if not both.any():
        return PitchError(math.nan, math.nan, math.nan, math.nan, voicing)
    reference, decoded = reference[both].double(), decoded[both].double()
    cents = 1200 * (decoded / reference).log2()
    a, b = reference - reference.mean(), decoded - decoded.mean()
    return PitchError(
        median_cents=cents.abs().quantile(0.5).item(),
        rms_cents=math.sqrt(_mean(cents.square())),
        rms_hz=math.sqrt(_mean((decoded - reference).square())),
        correlation=(a @ b / (a.norm() * b.norm())).item(),
        voicing_percent=voicing,
    )


def edit_distance(reference: Sequence[object], hypothesis: Sequence[object]) -> int:
    """The fewest substitutions, insertions and deletions that turn one sequence into the other.

    >>> edit_distance("kitten", "sitting")
    3
    """
    row = list(range(len(hypothesis) + 1))
    for i, wanted in enumerate(reference, 1):
        above, row = row, [i]
        for j, found in enumerate(hypothesis):
            row.append(min(above[j] + (wanted != found), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def phone_error(references: Sequence[Sequence[int]], hypotheses: Sequence[Sequence[int]]) -> float:
    """Edits as a percentage of the reference phones in a set of utterances. Pauses are ignored."""
    edits = total = 0
    for pair in zip(references, hypotheses, strict=True):
        reference, hypothesis = ([p for p in phones if p != PAUSE] for phones in pair)
        edits += edit_distance(reference, hypothesis)
        total += len(reference)
    return 100 * edits / total if total else math.nan


def bootstrap(
    values: Sequence[float],
    weights: Sequence[float] | None = None,
    confidence: float = 0.95,
    resamples: int = 2000,
) -> Interval:
    """The weighted mean of one value per utterance, with a percentile bootstrap interval.

    To compare two systems, pass the differences between them. The draws are seeded.
    """
    value = torch.tensor(list(values), dtype=torch.float64)
    weight = torch.ones_like(value) if weights is None else torch.tensor(list(weights)).double()
    known = value.isfinite() & (weight > 0)
    if not known.any():
        return Interval(math.nan, math.nan, math.nan)
    weighted, weight = (value * weight)[known], weight[known]
    mean = (weighted.sum() / weight.sum()).item()
    if len(weight) == 1:
        return Interval(mean, math.nan, math.nan)
    generator = torch.Generator().manual_seed(0)
    draws = torch.randint(len(weight), (resamples, len(weight)), generator=generator)
    means = weighted[draws].sum(1) / weight[draws].sum(1)
    low, high = (means.quantile(0.5 + side * confidence / 2).item() for side in (-1, 1))
    return Interval(mean, low, high)


def _mean(values: Tensor, mask: Tensor | None = None) -> float:
    return (values if mask is None else values[mask]).mean().item()
