"""Accent groups found in a pitch contour: Algorithm 1 of Anumanchipalli et al. (2013)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE, rescale_durations
from vlbr_torch.phonetics.phones import ENGLISH, BroadClass, PhoneSet
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.pitch import tilt
from vlbr_torch.prosody.smoothing import moving_average

#: The default tolerance. Errors are squared differences of ln F0, summed over 5 ms frames.
EPSILON = 0.01
#: The most syllables in a group.
LONGEST_GROUP = 63

_ERROR_HOP = SAMPLE_RATE // 200
_UNVOICED_WEIGHT = 0.01
_SONORANT_CLASSES = BroadClass.VOWEL, BroadClass.SONORANT


@dataclass(frozen=True)
class Timing:
    """Where the syllables of an utterance can carry pitch.

    Attributes:
        hop: Samples in a frame.
        frames: Length of the utterance.
        spans: For each syllable, the frames from its first sonorant or vowel to its last.
        phrase_ends: For each syllable, whether a pause or the end follows it.
    """

    hop: int
    frames: int
    spans: tuple[range, ...]
    phrase_ends: tuple[bool, ...]

    @classmethod
    def of(
        cls,
        phones: Sequence[int],
        durations: Sequence[int],
        duration_hop: int,
        hop: int,
        frames: int,
        phone_set: PhoneSet = ENGLISH,
    ) -> "Timing":
        """From phones whose ``durations`` count frames of ``duration_hop`` samples."""
        edges = [0, *accumulate(rescale_durations(list(durations), duration_hop, hop, frames))]
        syllables, spans = syllabify(phones, phone_set), []
        classes = phone_set.broad_classes
        for syllable in syllables:
            sonorants = [i for i in syllable if classes[phones[i]] in _SONORANT_CLASSES]
            start = min(edges[sonorants[0]], frames - 1)
            spans.append(range(start, max(start + 1, edges[sonorants[-1] + 1])))
        ends = [this.stop != following.start for this, following in pairwise(syllables)]
        return cls(hop, frames, tuple(spans), (*ends, True)[: len(spans)])

    def span(self, group: range) -> range:
        """The frames that the event of a group of syllables covers."""
        return range(self.spans[group.start].start, self.spans[group.stop - 1].stop)

    def render(self, groups: Sequence[range], events: Sequence[tilt.Event]) -> Tensor:
        """A continuous ``(frames,)`` contour in Hz, from an event in ln F0 for each group."""
        values = tilt.render(events, [self.span(group) for group in groups], self.frames)
        return moving_average(values, self.hop).exp()  # softens the step where events touch


class PitchTrack:
    """A measured contour ``f0 (T,)`` in Hz, 0 where unvoiced, ready to be cut into events.

    ``steps`` is the fineness of the search for each event's shape.
    """

    def __init__(self, f0: Tensor, timing: Timing, steps: int = 20) -> None:
        self.timing, self.steps = timing, steps
        f0 = f0.detach().float().cpu()
        voiced, sonorant = f0 > 0, torch.zeros(len(f0), dtype=torch.bool)
        for span in timing.spans:
            sonorant[span.start : span.stop] = True
        self._log_f0 = tilt.connect(f0.clamp_min(1).log(), voiced)
        weights = torch.where(voiced & sonorant, 1, _UNVOICED_WEIGHT)
        self._weights = weights * timing.hop / _ERROR_HOP

    def fit(self, group: range) -> tuple[tilt.Event, float]:
        """The event in ln F0 for a group of syllables, and its error."""
        return tilt.analyze(*self._values_and_weights(group), self.steps)

    def best_start(self, group: range, event: tilt.Event) -> float:
        """The start that brings an event of this size and shape closest to a group's contour."""
        values, weights = self._values_and_weights(group)
        shape = tilt.synthesize(event._replace(start=0.0), len(values))
        return float((values - shape) @ weights / weights.sum())

    def accent_groups(self, epsilon: float = EPSILON) -> list[range]:
        """Groups of syllables that each carry one accent, in time linear in the syllables.

        A syllable joins the open group unless one event for both is worse, by ``epsilon`` or more,
        than an event for each. A group never crosses a pause.
        """
        groups, first, error = [], 0, 0.0
        for syllable, ends_phrase in enumerate(self.timing.phrase_ends):
            alone = self.fit(range(syllable, syllable + 1))[1]
            joined = self.fit(range(first, syllable + 1))[1] if first < syllable else alone
            full = syllable - first == LONGEST_GROUP
            if first < syllable and (full or joined >= error + alone + epsilon):
                groups.append(range(first, syllable))
                first, joined = syllable, alone
            error = joined
            if ends_phrase:
                groups.append(range(first, syllable + 1))
                first = syllable + 1
        return groups

    def _values_and_weights(self, group: range) -> tuple[Tensor, Tensor]:
        span = self.timing.span(group)
        return self._log_f0[span.start : span.stop], self._weights[span.start : span.stop]


def groups_from_ends(ends: Sequence[bool]) -> list[range]:
    """The groups of syllables, given for each syllable whether a group ends with it."""
    edges = [0, *(position + 1 for position, end in enumerate(ends) if end)]
    return [range(start, stop) for start, stop in pairwise(edges)]
