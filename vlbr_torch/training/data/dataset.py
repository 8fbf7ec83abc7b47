"""A corpus's recordings end to end, for the networks to draw stretches of frames from."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.corpus import Corpus
from vlbr_torch.training.data.shards import Place

#: The state of a frame that has no alignment; cross-entropy ignores it.
UNKNOWN = -100


class Stretch(NamedTuple):
    """``(T, ...)`` frames, 10 ms apart. ``labels`` is ``(T, 2)``, and ``waveform`` ``(T, 160)``."""

    mcep: Tensor
    f0: Tensor
    aperiodicity: Tensor
    waveform: Tensor
    states: Tensor
    labels: Tensor


class _Recording(NamedTuple):
    utterance: Utterance
    place: Place


class SpeechDataset:
    """Reads stretches from disk. Recordings keep their order, so few stretches hold two speakers.

    Args:
        corpus: Has the features, and each corpus's weight.
        utterances: What to draw from.
        alignment_of: Gives an utterance's alignment, if it has one.
        labels: For some utterances, ``(N, 3)`` runs of syllable labels: the pair, and its frames.
    """

    def __init__(
        self,
        corpus: Corpus,
        utterances: Sequence[Utterance],
        alignment_of: Callable[[Utterance], Alignment | None] | None = None,
        labels: Mapping[Utterance, Tensor] | None = None,
    ) -> None:
        check_features(corpus.analyzer)
        self.analyzer = corpus.analyzer
        groups = defaultdict(list)
        for each in utterances:
            groups[corpus.source(each)].append(_Recording(each, corpus.place(each)))
        self._groups = list(groups.values())
        self._edges = [[0, *accumulate(each.place.frames for each in own)] for own in self._groups]
        pairs = zip(groups, self._edges, strict=True)
        self._chances = torch.tensor([float(source.weight * own[-1]) for source, own in pairs])
        self._alignment_of = alignment_of
        # As arrays, since each tensor sent to a worker would take a file descriptor.
        self._labels = {each: runs.numpy() for each, runs in (labels or {}).items()}

    def __bool__(self) -> bool:
        return bool(self._groups)

    def draw(self, frames: int) -> Stretch:
        """A stretch from a random place, by torch's global generator."""
        group = int(torch.multinomial(self._chances, 1))
        start = int(torch.randint(self._edges[group][-1], ()))
        return Stretch(*map(torch.cat, zip(*self._pieces(group, start, frames), strict=True)))

    def _pieces(self, group: int, start: int, frames: int) -> Iterator[Stretch]:
        edges = self._edges[group]
        while frames:
            index = bisect_right(edges, start) - 1
            count = min(frames, edges[index + 1] - start)
            yield self._read(self._groups[group][index], start - edges[index], count)
            start, frames = (start + count) % edges[-1], frames - count

    def _read(self, recording: _Recording, first: int, count: int) -> Stretch:
        utterance, place = recording
        stored, chosen = place.read(first, count), slice(first, first + count)
        states, labels = torch.full((count,), UNKNOWN), torch.zeros(count, 2, dtype=torch.long)
        if self._alignment_of and (alignment := self._alignment_of(utterance)):
            states = frame_states(alignment)[chosen]
        if utterance in self._labels:
            runs = torch.from_numpy(self._labels[utterance]).long()
            labels = runs[:, :2].repeat_interleave(runs[:, 2], 0)[chosen]
        return Stretch(**stored, states=states, labels=labels)


def check_features(analyzer: Analyzer) -> None:
    """Refuse an analysis that the networks cannot read."""
    if analyzer.hop != FEATURE_HOP or analyzer.order + 1 != BANDS or not analyzer.bands:
        raise VlbrError("the networks need features=neural")


def frames_at_speed(frames: int, speed: float) -> int:
    """How many frames `at_speed` needs to give that many."""
    return math.ceil(frames * speed) + 1


def at_speed(mcep: Tensor, states: Tensor, frames: int, speed: float) -> tuple[Tensor, Tensor]:
    """That many frames of spectra ``(T, D)`` and states ``(T,)``, played faster or slower."""
    time = torch.arange(frames) * speed
    index = time.long()
    return torch.lerp(mcep[index], mcep[index + 1], time.frac()[:, None]), states[index]


def frame_states(alignment: Alignment) -> Tensor:
    """``(T,)``: each phone's frames, shared evenly between its states."""
    durations = torch.tensor(alignment.durations)
    phone = torch.arange(len(durations)).repeat_interleave(durations)
    elapsed = torch.arange(len(phone)) - (durations.cumsum(0) - durations)[phone]
    state = (2 * elapsed + 1) * STATES // (2 * durations[phone] + 1)
    return torch.tensor(alignment.phones)[phone] * STATES + state
