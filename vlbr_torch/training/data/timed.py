"""Transcripts with times: Praat's TextGrids, Audacity's labels, and spans that a table gives."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import soundfile

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.tables import Row
from vlbr_torch.io.text import read_text
from vlbr_torch.io.times import Span
from vlbr_torch.io.transcripts import without_marks
from vlbr_torch.phonetics.textgrid import Interval

#: Both of Praat's text formats are strings, numbers and flags. All else is a label or a comment.
_TOKEN = re.compile(
    r'"(?P<text>(?:[^"]++|"")*+)"|![^\n]*|\[[^\]\n]*\]'
    r"|(?<![\w.])(?P<number>-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
)
#: A tier's name may tell its level, after its speaker as in the Montreal Forced Aligner's output.
_LEVELS = (
    r"utterances?|sentences?|phrases?|ipus?|texts?|transcript(?:ion)?s?|ort|orthography|trn",
    r"words?|ort-mau",
)
_NO_TRANSCRIPT = (
    r"phone(?:me)?s?|segments?|syllables?|tones?|breaks?|misc|notes?|comments?|translations?"
    r"|mau|kan(?:-mau)?"
)
_PAUSE = re.compile(r"sil|sp|spn|pau|[\W_]*", re.IGNORECASE)
#: Seconds. Words are joined into one utterance up to a long pause, or any once it is long itself.
_LONG_PAUSE, _LONG_UTTERANCE, _LONGEST_UTTERANCE = 0.5, 15.0, 30.0
#: Seconds by which rounded times may miss a recording's length, and by which they may outlast it.
_ROUNDING, _OVERRUN = 0.05, 0.5


def read_textgrid(path: Path, recording: Path) -> list[Row]:
    """The utterances of a TextGrid, by the conventions of the Montreal Forced Aligner.

    Each tier is a speaker, unless tiers are named for their level, such as ``words``. Of an even
    number of speakers, the first half are in a stereo recording's first channel.
    """
    tiers = _transcript_tiers(_read_tiers(path))
    rows = []
    for index, (speaker, intervals) in enumerate(tiers.items()):
        channel = None if len(tiers) % 2 else 2 * index // len(tiers)
        if intervals and not are_phrases(intervals):
            intervals = utterances_of_words(intervals, recording, is_alone=len(tiers) == 1)
        rows += [
            Row(recording.name, text, speaker, str(path), (start, end), channel)
            for start, end, text in intervals
        ]
    return rows


def are_phrases(intervals: Sequence[Interval]) -> bool:
    """Whether most intervals hold several words, and so each is an utterance."""
    return 2 * sum(len(interval.text.split()) > 1 for interval in intervals) > len(intervals)


def utterances_of_words(
    words: Sequence[Interval], recording: Path, is_alone: bool = True
) -> list[Interval]:
    """Join a speaker's words: all of a short recording if nobody else speaks, or else to pauses."""
    if is_alone and recording_seconds(recording) <= _LONGEST_UTTERANCE:
        return [_joined(words, 0, math.inf)]
    groups = [[words[0]]]
    for word in words[1:]:
        pause, length = word.start - groups[-1][-1].end, word.end - groups[-1][0].start
        is_long = length > (_LONG_UTTERANCE if pause > 0 else _LONGEST_UTTERANCE)
        if pause >= _LONG_PAUSE or is_long:
            groups.append([])
        groups[-1].append(word)
    return [_joined(group, group[0].start, group[-1].end) for group in groups]


def recording_seconds(recording: Path) -> float:
    """The length that a file's header gives. It is infinite for a format without one."""
    try:
        return soundfile.info(os.fsencode(recording)).duration
    except soundfile.SoundFileError:
        return math.inf


def is_whole_recording(span: Span, seconds: float) -> bool:
    """Whether a file's only span stands for all of it.

    A table of clips often keeps the times at which each was cut from a longer recording.
    """
    start, end = span
    if end == math.inf:
        return start == 0
    return end - start >= seconds - _ROUNDING or start >= seconds


def span_defect(span: Span, seconds: float) -> str:
    """Why a span cannot be a part of a recording of this length, if it cannot."""
    start, end = span
    if not 0 <= start < end:
        return f"the span from {start:g} to {end:g} s does not end after its start"
    if seconds + _OVERRUN < end < math.inf:
        return f"the span from {start:g} to {end:g} s ends after the recording, of {seconds:.2f} s"
    return ""


def _joined(words: Sequence[Interval], start: float, end: float) -> Interval:
    return Interval(start, end, " ".join(word.text for word in words))


def _transcript_tiers(tiers: Sequence[tuple[str, list[Interval]]]) -> dict[str, list[Interval]]:
    """Each speaker's intervals, from the best level that has any. A speaker may have no name."""
    speakers: dict[str, list[Interval]] = defaultdict(list)
    for level in _LEVELS:
        for name, intervals in tiers:
            if (speaker := _speaker_of(name, level)) is not None and intervals:
                speakers.setdefault(speaker, intervals)
    if not speakers:
        for name, intervals in tiers:
            if _speaker_of(name, _NO_TRANSCRIPT) is None:
                speakers[name] += intervals
    return speakers


def _speaker_of(tier: str, level: str) -> str | None:
    """What a tier's name has before its level. None if it is not of this level."""
    match = re.fullmatch(rf"(?:(.*) - )?(?:{level})", tier, re.IGNORECASE)
    return match and (match[1] or "")


def _read_tiers(path: Path) -> list[tuple[str, list[Interval]]]:
    """The name of each interval tier, and its intervals that hold words."""
    tokens = _tokens(read_text(path))
    tiers = []
    try:
        file_type, object_class, _, _ = islice(tokens, 4)
        if not file_type.startswith("ooTextFile") or object_class != "TextGrid":
            raise ValueError
        for _ in range(int(next(tokens, "0"))):
            kind, name, _, _, size = islice(tokens, 5)
            width = {"IntervalTier": 3, "TextTier": 2}[kind]
            items = [[next(tokens) for _ in range(width)] for _ in range(int(size))]
            if kind == "IntervalTier":
                intervals = [Interval(float(a), float(b), without_marks(c)) for a, b, c in items]
                spoken = [one for one in intervals if not _PAUSE.fullmatch(one.text)]
                tiers.append((name.strip(), spoken))
        if next(tokens, None) is not None:
            raise ValueError
    except (ValueError, KeyError, StopIteration):
        raise VlbrError(
            f"{path}: not a whole TextGrid; save it from Praat as a text file"
        ) from None
    return tiers


def _tokens(text: str) -> Iterator[str]:
    for match in _TOKEN.finditer(text):
        if match.lastgroup:
            yield match[match.lastgroup].replace('""', '"')
