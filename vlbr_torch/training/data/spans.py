"""Recordings without the silence at their ends, and stretches that stay within one of them."""

from collections.abc import Sequence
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
    key: str
    place: Place
    first: int
    frames: int

    def read(self, first: int = 0, count: int | None = None) -> dict[str, Tensor]:
        """See `Place.read`; ``first`` counts from the span's start."""
        return self.place.read(self.first + first, self.frames - first if count is None else count)


def speech_spans(corpus: Corpus, utterances: Sequence[Utterance]) -> list[Span]:
    """The span of each utterance, for order-39 features every 10 ms."""
    spans = []
    for each in tqdm(utterances, "finding the speech", mininterval=2, delay=2):
        place = corpus.place(each)
        first, end = speech_frames(loudness(to_bands(place.read(names=["mcep"])["mcep"])))
        spans.append(Span(each, corpus.key(each), place, first, end - first))
    return spans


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
    if not (loud := (lasting > threshold).nonzero()[:, 0].tolist()):
        return 0, len(levels)
    return max(0, loud[0] - _MARGIN), min(len(levels), loud[-1] + _SHORTEST_SOUND + _MARGIN)


class SpanDataset:
    """Draws every second of speech alike, but for the weights of the corpora."""

    def __init__(self, corpus: Corpus, spans: Sequence[Span]) -> None:
        self.analyzer, self.spans = corpus.analyzer, spans
        chances = [corpus.source(span.utterance).weight * span.frames for span in spans]
        self._edges = torch.tensor(chances, dtype=torch.float64).cumsum(0)

    def __len__(self) -> int:
        return len(self.spans)

    def draw(self, frames: int) -> tuple[Span, Tensor, dict[str, Tensor]]:
        """A span, ``(frames,)`` consecutive frames of it, and what is stored of those.

        A span that is too short starts again, so that a stretch never holds two speakers.
        """
        lot = torch.rand((), dtype=torch.float64) * self._edges[-1]
        span = self.spans[int(torch.searchsorted(self._edges, lot))]
        count = min(frames, span.frames)
        first, index = int(torch.randint(span.frames - count + 1, ())), torch.arange(frames) % count
        stored = span.read(first, count)
        return span, first + index, {name: values[index] for name, values in stored.items()}
