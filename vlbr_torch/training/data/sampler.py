"""Drawing stretches of speech from the recordings, just as they are stored."""

from collections.abc import Callable, Mapping, Sequence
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
from vlbr_torch.training.data.spans import speech_spans

#: The state of a frame that has no alignment.
UNKNOWN = -100
#: The word of a frame in a pause, or without an alignment.
NO_WORD = -1

#: Gives an utterance's alignment, if it has one.
FindAlignment = Callable[[Utterance], Alignment | None]


class Stretch(NamedTuple):
    """T frames of one recording, 10 ms apart.

    Attributes:
        waveform: ``(T, 160)`` the samples of each frame.
        mcep, f0, aperiodicity: ``(T, ...)`` as in `Features`.
        states: ``(T,)`` the aligned ``phone * STATES + state``, or `UNKNOWN`.
        labels: ``(T, 2)`` the two labels of the syllable plus one, or 0 for none.
        words: ``(T,)`` the number of the aligned word in its recording, or `NO_WORD`.
    """

    waveform: Tensor
    mcep: Tensor
    f0: Tensor
    aperiodicity: Tensor
    states: Tensor
    labels: Tensor
    words: Tensor

    def select(self, frames: slice | Tensor) -> "Stretch":
        """These frames of every field."""
        return Stretch(*(values[frames] for values in self))


def join(stretches: Sequence[Stretch]) -> Stretch:
    """One after the other."""
    return Stretch(*map(torch.cat, zip(*stretches, strict=True)))


class Sampler:
    """Draws every second of speech equally often, but for the weights of the corpora.

    Args:
        corpus: Has the recordings on disk.
        utterances: What to draw from. The silence at their ends is left out.
        find_alignment: None if no alignments are to be used.
        labels: For some utterances, ``(N, 3)`` runs of syllable labels: the pair, and its frames.
    """

    def __init__(
        self,
        corpus: Corpus,
        utterances: Sequence[Utterance],
        find_alignment: FindAlignment | None = None,
        labels: Mapping[Utterance, Tensor] | None = None,
    ) -> None:
        check_features(corpus.analyzer)
        self.spans = speech_spans(corpus, utterances)
        weights = [corpus.source(span.utterance).weight * span.frames for span in self.spans]
        self._cumulative_weights = torch.tensor(weights, dtype=torch.float64).cumsum(0)
        self._find_alignment = find_alignment
        # As arrays, since each tensor that is sent to a worker would take a file descriptor.
        self._labels = {utterance: runs.numpy() for utterance, runs in (labels or {}).items()}

    def __len__(self) -> int:
        return len(self.spans)

    def draw(self, frames: int, spare_frames: int = 0) -> Stretch:
        """A stretch from a random place, by torch's global generator.

        The place is chosen for ``frames`` frames, and the ``spare_frames`` follow those. A
        recording that runs out starts again, so that a stretch never holds two speakers.
        """
        position = torch.rand((), dtype=torch.float64) * self._cumulative_weights[-1]
        span = self.spans[int(torch.searchsorted(self._cumulative_weights, position))]
        first = int(torch.randint(max(0, span.frames - frames) + 1, ()))
        total = frames + spare_frames
        stored = span.read(first, min(total, span.frames - first))
        if missing := total - len(stored["f0"]):
            start = span.read(0, min(missing, span.frames))
            again = torch.arange(missing) % span.frames
            stored = {name: torch.cat([x, start[name][again]]) for name, x in stored.items()}
        places = span.first + (first + torch.arange(total)) % span.frames
        return Stretch(**stored, **self._annotations(span.utterance, places))

    def _annotations(self, utterance: Utterance, frames: Tensor) -> dict[str, Tensor]:
        """The states, labels and words of these frames of the recording."""
        states, words = torch.full_like(frames, UNKNOWN), torch.full_like(frames, NO_WORD)
        if self._find_alignment and (alignment := self._find_alignment(utterance)):
            states, words = frame_states(alignment)[frames], frame_words(alignment)[frames]
        labels = torch.zeros(len(frames), 2, dtype=torch.long)
        if utterance in self._labels:
            runs = torch.from_numpy(self._labels[utterance]).long()
            labels = runs[:, :2].repeat_interleave(runs[:, 2], 0)[frames]
        return {"states": states, "labels": labels, "words": words}


def check_features(analyzer: Analyzer) -> None:
    """Refuse an analysis that the networks cannot read."""
    if analyzer.hop != FEATURE_HOP or analyzer.order + 1 != BANDS or not analyzer.bands:
        raise VlbrError("the networks need features=neural")


def frame_words(alignment: Alignment) -> Tensor:
    """``(T,)``: the number of the word that each frame is in, or `NO_WORD`."""
    by_phone = [NO_WORD] * len(alignment.phones)
    for number, (_, first, end) in enumerate(alignment.words):
        by_phone[first:end] = [number] * (end - first)
    return torch.tensor(by_phone).repeat_interleave(torch.tensor(alignment.durations))


def frame_states(alignment: Alignment) -> Tensor:
    """``(T,)``: each phone's frames, shared evenly between its states."""
    durations = torch.tensor(alignment.durations)
    phone = torch.arange(len(durations)).repeat_interleave(durations)
    elapsed = torch.arange(len(phone)) - (durations.cumsum(0) - durations)[phone]
    state = (2 * elapsed + 1) * STATES // (2 * durations[phone] + 1)
    return torch.tensor(alignment.phones)[phone] * STATES + state
