"""From a recording to the posteriors of its phones, and with its text to their times."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.aligning.fit import Fit, judge_fit
from vlbr_torch.aligning.search import PhonePath, find_path
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.framing import SAMPLE_RATE, frame_count
from vlbr_torch.coding.analysis import prepare_speech
from vlbr_torch.coding.batching import BLOCK
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.interfaces import POSTERIOR_HOP, Recognizer, StatePosteriors
from vlbr_torch.message import GRID
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.language import Language
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet
from vlbr_torch.phonetics.textgrid import Interval
from vlbr_torch.phonetics.transcript import Transcript

log = logging.getLogger(__name__)

#: Samples that the recogniser sees after a block.
_LOOK_AHEAD = 4 * GRID
#: A transcript is refused if less than this share of its phones are found.
_LEAST_FOUND = 0.5
#: Seconds by which the edges of frames lie after the changes in the spectrum. Half of it is there
#: because the analysis centres each 10 ms on their first sample.
_DELAY = 0.01
#: Seconds. No phone is made shorter, whatever its mean duration.
_SHORTEST = 0.001


class Segmentation(NamedTuple):
    """The words and the phones of a recording, in order. Pauses are the gaps between them."""

    words: tuple[Interval, ...]
    phones: tuple[Interval, ...]


@dataclass(frozen=True)
class Aligner:
    """A recogniser on ``device``, with the analysis that it was trained on.

    A recording is given as consecutive ``(N,)`` chunks at 16 kHz, and is never held whole.
    """

    analyzer: Analyzer
    recognizer: Recognizer
    device: torch.device

    def posteriors(self, chunks: Iterable[Tensor]) -> Tensor:
        """``(T, phones)`` probabilities, one row for every 20 ms."""
        rows = []
        for log_posterior, hop in self._score(chunks):
            by_phone = log_posterior[0].exp().sum(2).T
            rows.append(functional.avg_pool1d(by_phone, POSTERIOR_HOP // hop, ceil_mode=True).T)
        return torch.cat(rows)

    def align(
        self, chunks: Iterable[Tensor], text: str, language: Language, name: str = ""
    ) -> tuple[Segmentation, float]:
        """The times of a text's words and phones, and the recording's length, in seconds.

        ``name`` is what warnings call the recording.
        """
        transcript = Transcript.from_text(text, language)
        lengths = []

        def counted(chunk: Tensor) -> Tensor:
            lengths.append(len(chunk))
            return chunk

        blocks = self._score(map(counted, chunks))
        first = next(blocks)
        path = find_path(
            (block.log_posterior[0] for block in chain([first], blocks)), transcript.phones
        )
        _check_finished(path, transcript)
        frame_seconds, seconds = first.hop / SAMPLE_RATE, sum(lengths) / SAMPLE_RATE
        fit = judge_fit(path, transcript.phones, len(language.phone_set), frame_seconds)
        _report(fit, transcript, language, name)

        edges = path.durations.cumsum(0) * frame_seconds - _DELAY
        times = [0, *edges.tolist()]
        return _segmentation(transcript, path, times, seconds, language.phone_set), seconds

    def _score(self, chunks: Iterable[Tensor]) -> Iterator[StatePosteriors]:
        windower, is_empty = Windower(BLOCK, _LOOK_AHEAD), True
        for chunk in chunks:
            is_empty &= not len(chunk)
            yield from map(self._score_window, windower.push(chunk))
        if is_empty:
            raise VlbrError("the audio holds no samples")
        yield from map(self._score_window, windower.flush())

    @torch.no_grad()
    @eager_fp32
    def _score_window(self, window: Window) -> StatePosteriors:
        speech = prepare_speech([window.samples], self.analyzer, self.device)
        log_posterior, hop = self.recognizer.state_posteriors(speech)
        frames = slice(window.start // hop, frame_count(window.end, hop))
        return StatePosteriors(log_posterior[:, frames], hop)


def _check_finished(path: PhonePath, transcript: Transcript) -> None:
    reached = int(path.positions[-1])
    said = sum(end - 1 <= reached for _, _, end in transcript.words)
    if said < len(transcript.words):
        rest = " ".join(word for word, _, _ in transcript.words[said : said + 5])
        raise VlbrError(
            f"the transcript does not fit the recording, in which nothing was found from word "
            f"{said + 1} on: {rest}"
        )


def _report(fit: Fit, transcript: Transcript, language: Language, name: str) -> None:
    """Refuse a transcript that does not fit, and warn of what is doubtful in one that does."""
    if fit.share < _LEAST_FOUND:
        raise VlbrError(
            f"the transcript does not fit the recording: only {fit.share:.0%} of the phones agree"
        )
    prefix = f"{name}: " if name else ""
    if fit.doubtful:
        stretches = some_of([f"{start:.1f} to {end:.1f} s" for start, end in fit.doubtful])
        log.warning("%sthe transcript lacks words, or has wrong ones, at %s", prefix, stretches)
    spellings = dict.fromkeys(word for word, _, _ in transcript.words)
    if guessed := [word for word in spellings if language.lacks(word)]:
        log.warning("%sin no lexicon, so pronounced by guess: %s", prefix, some_of(guessed))


def _segmentation(
    transcript: Transcript, path: PhonePath, edges: list[float], seconds: float, phone_set: PhoneSet
) -> Segmentation:
    """Intervals from the N + 1 ``edges`` of the transcript's phones, its pauses included."""
    taken = path.positions.unique().tolist()
    # A pause that the best path skips gives what time it has to its neighbours.
    inner = [(edges[before + 1] + edges[after]) / 2 for before, after in pairwise(taken)]
    times = [0.0]
    for index, time in enumerate(inner):
        latest = seconds - _SHORTEST * (len(inner) - index)
        times.append(round(min(max(time, times[-1] + _SHORTEST), latest), 4))
    spans = dict(zip(taken, pairwise([*times, seconds]), strict=True))
    return Segmentation(
        words=tuple(
            Interval(spans[first][0], spans[end - 1][1], word)
            for word, first, end in transcript.words
        ),
        phones=tuple(
            Interval(*spans[place], phone_set.names[phone])
            for place, phone in enumerate(transcript.phones)
            if phone != PAUSE
        ),
    )
