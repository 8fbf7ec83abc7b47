"""Emphasis as a change to durations, pitch and loudness, and its use on any message."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import LABELS, PITCH_RANGE, Knots, Message
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.phones import PAUSE, is_vowel
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.edit import retime
from vlbr_torch.prosody.emphasis import table
from vlbr_torch.prosody.emphasis.table import Category
from vlbr_torch.prosody.pitch.contour import as_knots
from vlbr_torch.prosody.smoothing import moving_average

MAX_STRENGTH = 3.0

#: At strength 1: the steps that a syllable's energy label takes in each category, and the share
#: that the other words keep of their pitch above the median.
_ENERGY_STEPS = (1.0, 0.0, 0.0, -0.6, -0.6, -0.6)
_KEPT_PEAKS = 0.4
#: The paper's rise in pitch, 13 %, is no more than a sentence's declination, so it is scaled up.
_F0_GAIN = 1.6
_SMOOTHING = 0.04  # seconds
#: A pause of at most this many samples, 40 ms, is a glottal stop or a closure, and ends no phrase.
_GLOTTAL_STOP = 640


@dataclass(frozen=True)
class Emphasis:
    """What emphasis does to each of ``N`` phones.

    Attributes:
        categories: ``(N,)`` each one's `Category`.
        log_duration: ``(N,)`` the change of its ln duration.
        log_f0: ``(N, K)`` the change of ln F0, in each of ``K`` equal parts of it.
        contrast: How far the emphasised words get louder, and the others quieter and flatter.
            An emphasised word that lies below the upper quartile of pitch is first raised to it.
            Meng et al. have none of this.
    """

    categories: Tensor
    log_duration: Tensor
    log_f0: Tensor
    contrast: float = 0.0

    @classmethod
    def none(cls, phones: int) -> "Emphasis":
        """The emphasis that changes nothing."""
        zeros = torch.zeros(phones)
        return cls(torch.full((phones,), Category.ELSEWHERE), zeros, zeros[:, None])

    def scaled(self, strength: float) -> "Emphasis":
        """All its effects, ``strength`` times."""
        return Emphasis(
            self.categories,
            strength * self.log_duration,
            strength * self.log_f0,
            strength * self.contrast,
        )

    def durations(self, frames: Tensor, least: int = 1) -> list[int]:
        """Stretch durations of ``frames (N,)``, and round the boundaries to whole frames."""
        stretched = (frames * self.log_duration.exp()).clamp_min(least)
        edges = stretched.double().cumsum(0).add(0.5).floor()
        return edges.diff(prepend=edges.new_zeros(1)).long().tolist()

    def factors(self, f0: Tensor, durations: Sequence[int], hop: int) -> Tensor:
        """``(T,)`` factors on a continuous ``f0 (T,)``, for phones that fill those frames."""
        lengths = torch.tensor(durations)
        phone = torch.repeat_interleave(lengths)
        elapsed = torch.arange(len(phone)) - (lengths.cumsum(0) - lengths)[phone]
        change = self.log_f0[phone, elapsed * self.log_f0.shape[1] // lengths[phone]]
        height = f0.log() - f0.log().median()
        flattening = (1 - _KEPT_PEAKS**self.contrast) * height.clamp_min(0)
        unmarked = self.categories[phone] > Category.AFTER_PRIMARY
        change = change + min(self.contrast, 1.0) * _gap_to_upper_quartile(height, ~unmarked)
        return moving_average(change - flattening * unmarked, hop, _SMOOTHING).exp()

    def labels(
        self, phones: Sequence[int], labels: Sequence[tuple[int, int]]
    ) -> tuple[tuple[int, int], ...]:
        """The syllables' labels with their energy changed."""
        vowels = self.categories[torch.tensor(list(map(is_vowel, phones)))].tolist()
        steps = (round(self.contrast * _ENERGY_STEPS[category]) for category in vowels)
        return tuple(
            (pitch, min(max(energy + step, 0), LABELS - 1))
            for (pitch, energy), step in zip(labels, steps, strict=False)
        )


def _gap_to_upper_quartile(height: Tensor, marked: Tensor) -> Tensor:
    """``(T,)``: how far each run of ``marked (T,)`` frames lies below the upper quartile.

    Late in a sentence the pitch has fallen so far that a fixed rise leaves a word below the rest.
    """
    _, run, lengths = marked.unique_consecutive(return_inverse=True, return_counts=True)
    run_means = run.bincount(height) / lengths
    return (height.quantile(0.75) - run_means).clamp_min(0)[run] * marked


def check_strength(strength: float) -> None:
    """Refuse a strength that is out of range."""
    if not 0 <= strength <= MAX_STRENGTH:
        raise VlbrError(f"the strength of emphasis is from 0 to {MAX_STRENGTH:g}, not {strength}")


@eager_fp32
def emphasize(message: Message, start: float, end: float, strength: float = 1.0) -> Message:
    """Emphasise the syllables whose vowels are centred between ``start`` and ``end`` seconds.

    A message has no words, so the longest of those vowels takes the stress, and a syllable on each
    side stands for the neighbouring word. At ``strength`` 1, which can be from 0 to 3, their
    vowels lengthen as in Table 1 of Meng et al. (2012), their consonants half as much, and pitch
    rises somewhat more. Nothing changes beyond the nearest pauses of more than 40 ms.
    """
    check_strength(strength)
    message.sizes.phone_set.require_english("emphasis")
    categories = _categorize(message, start, end)
    if not strength:
        return message
    marked = (categories <= Category.AFTER_PRIMARY).nonzero()[:, 0].tolist()
    pauses = [
        place
        for place, phone in enumerate(message.phones)
        if phone == PAUSE and message.durations[place] * message.hop > _GLOTTAL_STOP
    ]
    first = max((place + 1 for place in pauses if place < marked[0]), default=0)
    stop = min((place for place in pauses if place > marked[-1]), default=len(message.phones))
    phones = message.phones[first:stop]
    emphasis = _from_paper(phones, categories[first:stop]).scaled(strength)

    durations = list(message.durations)
    durations[first:stop] = emphasis.durations(torch.tensor(durations[first:stop]))
    retimed = retime(replace(message, pitch=as_knots(message)), durations)
    labels = list(message.syllables)
    first_syllable = sum(map(is_vowel, message.phones[:first]))
    phrase = slice(first_syllable, first_syllable + sum(map(is_vowel, phones)))
    labels[phrase] = emphasis.labels(phones, labels[phrase])
    pitch = _emphasized_knots(retimed, emphasis, first, stop)
    return replace(retimed, pitch=pitch, syllables=tuple(labels))


def _categorize(message: Message, start: float, end: float) -> Tensor:
    edges = [frames * message.hop / SAMPLE_RATE for frames in (0, *accumulate(message.durations))]
    syllables = syllabify(message.phones)
    vowels = [place for place, phone in enumerate(message.phones) if is_vowel(phone)]
    centres = [(edges[vowel] + edges[vowel + 1]) / 2 for vowel in vowels]
    chosen = [index for index, centre in enumerate(centres) if start <= centre <= end]
    if not chosen:
        raise VlbrError(f"the message has no syllable to emphasise from {start} to {end} s")
    categories = torch.full((len(message.phones),), Category.ELSEWHERE)
    sides = {chosen[0] - 1: Category.WORD_BEFORE, chosen[-1] + 1: Category.WORD_AFTER}
    for index, category in sides.items():
        if 0 <= index < len(syllables):
            categories[syllables[index].start : syllables[index].stop] = category
    primary = max(chosen, key=lambda index: message.durations[vowels[index]])
    word = range(syllables[chosen[0]].start, syllables[chosen[-1]].stop)
    table.mark_word(categories, word, syllables[primary])
    return categories


def _from_paper(phones: Sequence[int], categories: Tensor) -> Emphasis:
    """The ratios of Table 1 to its neutral column. Pitch follows the vowels' rows alone."""
    types = table.phone_types(phones)
    durations, f0 = (torch.tensor(rows).log() for rows in (table.PAPER_DURATIONS, table.PAPER_F0))
    log_duration = (durations - durations[:, -1:])[types, categories] * (types >= 0)
    # The table's full stretch of consonants and of the neighbouring words costs intelligibility.
    vowels = torch.tensor(list(map(is_vowel, phones)))
    log_duration *= torch.where(vowels, 1.0, 0.5) * (categories <= Category.AFTER_PRIMARY)
    log_f0 = _F0_GAIN * (f0 - f0[:, -1:])[:2].mean(0)[categories, None]
    return Emphasis(categories, log_duration, log_f0, contrast=1.0)


def _emphasized_knots(message: Message, emphasis: Emphasis, first: int, stop: int) -> Knots:
    """The knots of a retimed message, with those of the phones ``first`` to ``stop`` moved."""
    resolution, values = as_knots(message)
    spacing, step = message.sizes.pitch_resolutions[resolution]
    begin, end = (sum(message.durations[:edge]) * message.hop for edge in (first, stop))
    knots = torch.arange(begin // spacing, -(-end // spacing) + 1)
    frames = torch.arange(begin, end, message.hop)
    moved = torch.tensor(values).float()
    f0 = (moved[(frames + spacing // 2) // spacing] * step / 1200).exp2()
    factors = emphasis.factors(f0, message.durations[first:stop], message.hop)
    knot_frames = ((knots * spacing - begin) // message.hop).clamp(0, len(frames) - 1)
    moved[knots] += factors[knot_frames].log2() * 1200 / step
    return Knots(resolution, tuple(moved.round().clamp(0, PITCH_RANGE // step).long().tolist()))
