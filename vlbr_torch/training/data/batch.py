"""From the plans that loader workers draw to a batch of examples, on the device.

`collate` groups the stretches by effect, on the host. So `render` knows every shape beforehand,
never waits for the device, and computes nothing for a stretch that an effect does not concern.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate

from vlbr_torch.audio import envelope
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, to_bands
from vlbr_torch.audio.framing import frames
from vlbr_torch.ops.modes import eager
from vlbr_torch.training.data.distortion import (
    ORDER,
    BandLimit,
    Effect,
    Replacement,
    uniform,
    warped_bands,
)
from vlbr_torch.training.data.sampler import Stretch

Batch = dict[str, Tensor]

_COLOUR_ORDERS = 14  # cepstra of a random microphone


class Examples(NamedTuple):
    """B stretches of T frames of 10 ms to train on. A `Batch` has these fields among its keys.

    Attributes:
        input_waveform: ``(B, 160 T)`` as it reaches the sender.
        input_bands, input_f0: ``(B, T, 40)`` log amplitudes and ``(B, T)`` Hz, as it finds them.
        target_waveform, target_bands, target_f0, target_aperiodicity: What should be decoded.
        states, labels: See `Stretch`.
        has_speech: ``(B,)``, false for a noise or a buzzer alone.
        is_perturbed: Whether the bands and F0 are those of another speaker than the waveforms.
    """

    input_waveform: Tensor
    input_bands: Tensor
    input_f0: Tensor
    target_waveform: Tensor
    target_bands: Tensor
    target_f0: Tensor
    target_aperiodicity: Tensor
    states: Tensor
    labels: Tensor
    has_speech: Tensor
    is_perturbed: Tensor


class Perturbation(NamedTuple):
    """Another vocal tract length, pitch, microphone and level, which needs no new analysis."""

    warping: Tensor
    pitch_factor: Tensor
    colour: Tensor  # mel-cepstra that are added

    @staticmethod
    def draw(strength: float) -> "Perturbation":
        """That of one stretch. ``strength`` goes from 0 to 1."""
        order, lengthening = torch.arange(BANDS), strength * uniform(-1, 1)
        colour = 0.22 * torch.randn(BANDS) / order.clamp_min(1) * (order < _COLOUR_ORDERS)
        colour[0] += uniform(-2, 1)
        pitch_factor = math.exp(strength * uniform(-0.15, 0.15) - 0.15 * lengthening)
        warping = torch.tensor([0.075 * lengthening])
        return Perturbation(warping, torch.tensor([pitch_factor]), strength * colour)

    def apply(self, mcep: Tensor, f0: Tensor) -> tuple[Tensor, Tensor]:
        """Bands and F0, from ``(B, T, 40)`` and ``(B, T)``."""
        bands = warped_bands(mcep, self.warping) + to_bands(self.colour)[:, None]
        return bands, f0 * self.pitch_factor


class Plan(NamedTuple):
    """A stretch as it was cut, and what is to be done to it.

    Attributes:
        stretch: The target, and unless an effect changes it, the input too.
        voice: Effects on the waveform of both.
        damage: Later effects, on the input alone.
        narrowing: A band limit on the target.
        has_new_spectra, has_new_pitch: Whether the target takes these from the input's analysis.
        has_speech: See `Examples`.
        perturbation: Every stretch of a batch has one, or none does.
    """

    stretch: Stretch
    voice: Sequence[Effect] = ()
    damage: Sequence[Effect] = ()
    narrowing: BandLimit | None = None
    has_new_spectra: bool = False
    has_new_pitch: bool = False
    has_speech: bool = True
    perturbation: Perturbation | None = None


class Group(NamedTuple):
    """The ``rows`` of a batch that get one kind of effect, and their stacked settings."""

    rows: Tensor
    effect: Effect


class BatchPlan(NamedTuple):
    """The fields of B `Plan`, stacked or grouped, and the rows that must be analysed again."""

    stretches: Stretch
    voice: list[Group]
    damage: list[Group]
    narrowing: list[Group]
    has_new_spectra: Tensor
    has_new_pitch: Tensor
    has_speech: Tensor
    perturbation: Perturbation | None
    changed_rows: Tensor


def collate(plans: Sequence[Plan]) -> BatchPlan:
    """The plans of a batch, as tensors that can move to the device."""
    is_changed = [bool(plan.voice or plan.damage or plan.has_new_spectra) for plan in plans]
    perturbations = [plan.perturbation for plan in plans if plan.perturbation]
    return BatchPlan(
        stretches=default_collate([plan.stretch for plan in plans]),
        voice=_groups([plan.voice for plan in plans]),
        damage=_groups([plan.damage for plan in plans]),
        narrowing=_groups([[plan.narrowing] if plan.narrowing else [] for plan in plans]),
        has_new_spectra=torch.tensor([plan.has_new_spectra for plan in plans]),
        has_new_pitch=torch.tensor([plan.has_new_pitch for plan in plans]),
        has_speech=torch.tensor([plan.has_speech for plan in plans]),
        perturbation=default_collate(perturbations) if perturbations else None,
        changed_rows=torch.tensor(is_changed).nonzero()[:, 0],
    )


@eager
@torch.no_grad()
def render(plan: BatchPlan, analyzer: Analyzer) -> Examples:
    """Apply the effects, and analyse what they changed. The rest keeps its stored features."""
    stored = plan.stretches
    clean = _apply(plan.voice, stored.waveform.flatten(1))
    waveform = _apply(plan.damage, clean)

    mcep, f0, rows = stored.mcep, stored.f0, plan.changed_rows
    if len(rows):
        features = replace(analyzer, bands=0)(waveform[rows])  # no sender reads the aperiodicity
        mcep, f0 = mcep.index_copy(0, rows, features.mcep), f0.index_copy(0, rows, features.f0)

    target_waveform = _apply(plan.narrowing, clean)
    target_mcep = torch.where(plan.has_new_spectra[:, None, None], mcep, stored.mcep)
    target_f0 = torch.where(plan.has_new_pitch[:, None], f0, stored.f0)
    for rows, _ in plan.narrowing:
        segments = frames(target_waveform[rows], envelope.FRAME, FEATURE_HOP)
        target_mcep[rows] = envelope.envelope(segments, target_f0[rows], analyzer.order)

    if plan.perturbation:
        bands, f0 = plan.perturbation.apply(mcep, f0)
        target_bands, target_f0 = plan.perturbation.apply(target_mcep, target_f0)
    else:
        bands, target_bands = to_bands(mcep), to_bands(target_mcep)
    return Examples(
        input_waveform=waveform,
        input_bands=bands,
        input_f0=f0,
        target_waveform=target_waveform,
        target_bands=target_bands,
        target_f0=target_f0,
        target_aperiodicity=stored.aperiodicity,
        states=stored.states,
        labels=stored.labels,
        has_speech=plan.has_speech,
        is_perturbed=torch.full_like(plan.has_speech, plan.perturbation is not None),
    )


def _groups(effects_by_row: Sequence[Sequence[Effect]]) -> list[Group]:
    """One for each kind of effect, in their order, and for each of the few speeds."""
    members: dict[tuple[int, int], dict[int, Effect]] = {}
    for row, effects in enumerate(effects_by_row):
        for effect in effects:
            samples = len(effect.samples) if isinstance(effect, Replacement) else 0
            members.setdefault((ORDER.index(type(effect)), samples), {})[row] = effect
    return [
        Group(torch.tensor(list(by_row)), default_collate(list(by_row.values())))
        for _, by_row in sorted(members.items())
    ]


def _apply(groups: Sequence[Group], waveform: Tensor) -> Tensor:
    waveform = waveform.clone() if groups else waveform
    for rows, effect in groups:
        waveform[rows] = effect.apply(waveform[rows])
    return waveform
