"""The figures of one recording, for each system that has coded it."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import some_of
from vlbr_torch.evaluation.metrics import whisper
from vlbr_torch.evaluation.metrics.bandwidth import occupied_band
from vlbr_torch.evaluation.metrics.comparison import DISTORTION, ESTOI, STOI, compare
from vlbr_torch.evaluation.metrics.quality import LOADERS, MOS, PESQ, SPEAKER, Measure
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number, rhyme_percent
from vlbr_torch.evaluation.metrics.words import Transcriber, compare_words, normalise
from vlbr_torch.evaluation.recordings import Recording
from vlbr_torch.evaluation.spool import Spool

log = logging.getLogger(__name__)

#: The names of the uncoded recording and of this codec, beside any others.
ORIGINAL, CODEC = "original", "vlbr"

WORD_ERROR, ADDED_WORD_ERROR = "word_error_percent", "added_word_error_percent"
RHYME = "rhyme_percent"
#: For each system after the first: the first one's distortion, in the band of this one's own.
CODEC_DISTORTION = "vlbr_distortion_db"

_FAST_WORDS_PER_SECOND = 5
# In samples. A recogniser gets a long recording in passages, each ending at a quiet moment.
_PASSAGE, _PASSAGE_END, _QUIET_MOMENT = 120 * SAMPLE_RATE, 10 * SAMPLE_RATE, SAMPLE_RATE // 10


class Heading(NamedTuple):
    """What a figure is called in a table or a picture, and the format of its values."""

    title: str
    digits: str


#: The figures by which systems of any bandwidth can be ranked.
QUALITY_FIGURES = {
    WORD_ERROR: Heading("Word errors, %", ".1f"),
    RHYME: Heading("Rhyme test, %", ".1f"),
    ESTOI: Heading("ESTOI", ".2f"),
    STOI: Heading("STOI", ".2f"),
    PESQ: Heading("PESQ", ".2f"),
    MOS: Heading("Predicted MOS", ".2f"),
    SPEAKER: Heading("Speaker similarity", ".2f"),
}


@dataclass
class Scores:
    """One recording's result.

    Attributes:
        seconds: The original's duration.
        bytes: By system, the size of its stream.
        words: How many words the word error is counted over.
        figures: By system, and then by name. NaN stands for a figure that cannot be had.
        bands: By system, the lowest and highest frequency in Hz of its distortion.
        alignment: By system, pairs of what was said and what was heard.
    """

    seconds: float
    bytes: dict[str, int] = field(default_factory=dict)
    words: int = 0
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    bands: dict[str, list[int]] = field(default_factory=dict)
    alignment: dict[str, list[list[str]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Metrics:
    """What to measure besides the distances from the original, ESTOI and STOI.

    Attributes:
        asr: A recogniser, for word error.
        rhyme: Whether the recordings are those of the Modified Rhyme Test.
        has_transcripts: If not, words are counted against those heard in the original.
        measures: Further figures, by name.
        asr_identity: What tells the recogniser from another.
    """

    asr: Transcriber | None = None
    rhyme: bool = False
    has_transcripts: bool = True
    measures: Mapping[str, Measure] = field(default_factory=dict)
    asr_identity: str | None = None

    def score(self, recording: Recording, original: Spool, systems: Mapping[str, Spool]) -> Scores:
        """Score each system's audio. `ORIGINAL` may be among them, for what needs no pair."""
        scores = Scores(len(original) / SAMPLE_RATE, figures={name: {} for name in systems})
        decoded = {name: audio for name, audio in systems.items() if name != ORIGINAL}
        _add_distances(scores, original, decoded)
        for figure, measure in self.measures.items():
            for name, audio in (systems if figure == MOS else decoded).items():
                scores.figures[name][figure] = measure(original, audio)
        if self.rhyme:
            number = rhyme_number(recording.path)
            for name, audio in systems.items():
                scores.figures[name][RHYME] = rhyme_percent(number, audio.read())
        if self.asr and self.has_transcripts:
            _add_word_errors(scores, self.asr, normalise(recording.text), systems)
        elif self.asr:
            most_words = math.ceil(_FAST_WORDS_PER_SECOND * scores.seconds)
            said = _transcribe(self.asr, original, most_words)
            _add_word_errors(scores, self.asr, said, decoded)
        return scores


def load_metrics(
    recordings: Sequence[Recording], asr: str | None, names: Collection[str], rhyme: bool = False
) -> Metrics:
    """Load what ``--asr``, ``--metrics`` and ``--rhyme`` ask for, to score these recordings."""
    measures = {name: load() for name, load in LOADERS.items() if name in names}
    if asr is None:
        return Metrics(rhyme=rhyme, measures=measures)
    transcribe = whisper.load_whisper(asr)
    untranscribed = [recording for recording in recordings if not recording.is_transcribed]
    has_transcripts = len(untranscribed) < len(recordings)
    if has_transcripts and untranscribed:
        sources = [item.name if item.segment else item.path for item in untranscribed]
        log.warning("%s: no transcript; left out of the word error", some_of(sources))
    return Metrics(transcribe, rhyme, has_transcripts, measures, whisper.whisper_identity(asr))


def _add_distances(scores: Scores, original: Spool, systems: Mapping[str, Spool]) -> None:
    original_band = occupied_band(original)
    bands = {name: original_band.shared_with(occupied_band(systems[name])) for name in systems}
    for name, band in bands.items():
        scores.figures[name] |= compare(original, systems[name], band)
        scores.bands[name] = list(band)
    if not systems:
        return
    # Distortions in different bands cannot be ranked, so each system gets the first's in its band.
    first, *others = systems
    distortions = {bands[first]: scores.figures[first][DISTORTION]}
    for name in others:
        band = bands[name]
        if band not in distortions:
            distortions[band] = compare(original, systems[first], band)[DISTORTION]
        scores.figures[name][CODEC_DISTORTION] = distortions[band]


def _add_word_errors(
    scores: Scores, asr: Transcriber, said: list[str], systems: Mapping[str, Spool]
) -> None:
    scores.words = len(said)
    percents = dict.fromkeys(systems, math.nan)
    if said:
        for name, audio in systems.items():
            errors = compare_words(said, _transcribe(asr, audio, len(said)))
            percents[name], scores.alignment[name] = errors.percent, errors.alignment
    for name, percent in percents.items():
        scores.figures[name][WORD_ERROR] = percent
        if ORIGINAL in percents and name != ORIGINAL:
            scores.figures[name][ADDED_WORD_ERROR] = percent - percents[ORIGINAL]


def _transcribe(asr: Transcriber, audio: Spool, words: int) -> list[str]:
    return normalise(" ".join(asr(passage, words) for passage in _passages(audio)))


def _passages(audio: Spool) -> Iterator[Tensor]:
    start = 0
    while len(audio) - start > _PASSAGE:
        end_start = start + _PASSAGE - _PASSAGE_END
        moments = audio.read(end_start, start + _PASSAGE).view(-1, _QUIET_MOMENT)
        quietest = int(moments.square().sum(1).argmin())
        stop = end_start + quietest * _QUIET_MOMENT + _QUIET_MOMENT // 2
        yield audio.read(start, stop)
        start = stop
    yield audio.read(start)
