"""Recordings without the silence at their ends."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.bands import DB, loudness, to_bands
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.corpus import Corpus
from vlbr_torch.training.data.shards import Place

_MARGIN = 25  # frames of silence kept at each end
_SHORTEST_SOUND = 5  # frames; anything shorter is a click
_BELOW_PEAK, _ABOVE_FLOOR = 30 / DB, 8 / DB


class Span(NamedTuple):
    """The ``frames`` frames of a recording, from ``first`` on, that hold its speech."""

    utterance: Utterance
    place: Place
    first: int
    frames: int

    def read(self, first: int = 0, count: int | None = None) -> dict[str, Tensor]:
        """See `Place.read`; ``first`` counts from the span's start."""
        return self.place.read(self.first + first, self.frames - first if count is None else count)


def speech_spans(corpus: Corpus, utterances: Sequence[Utterance]) -> list[Span]:
    """The span of each utterance, for order-39 features every 10 ms."""
    spans = []
    for utterance in tqdm(utterances, "finding the speech", mininterval=2, delay=2):
        place = corpus.place(utterance)
        first, end = _speech_at(place)
        spans.append(Span(utterance, place, first, end - first))
    return spans


@cache  # for the next stage
def _speech_at(place: Place) -> tuple[int, int]:
    return speech_frames(loudness(to_bands(place.read(names=["mcep"])["mcep"])))


def speech_frames(levels: Tensor) -> tuple[int, int]:
    """The first frame to keep and the end, for ``(T,)`` log amplitudes.

    >>> speech_frames(torch.tensor([-9.0] * 100 + [-3.0] * 50 + [-9.0] * 10))
    (75, 160)
    """
    if len(levels) < _SHORTEST_SOUND:
        return 0, len(levels)
    lasting = levels.unfold(0, _SHORTEST_SOUND, 1).amin(1)
    floor = levels.kthvalue(1 + len(levels) // 10).values
    threshold = torch.maximum(lasting.max() - _BELOW_PEAK, floor + _ABOVE_FLOOR)
    loud = (lasting > threshold).nonzero()[:, 0].tolist()
    if not loud:
        return 0, len(levels)
    return max(0, loud[0] - _MARGIN), min(len(levels), loud[-1] + _SHORTEST_SOUND + _MARGIN)
