"""Word error: what a recogniser hears, against what was said."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from vlbr_torch.evaluation.metrics.extras import import_extra

#: A recogniser: from ``(N,)`` at 16 kHz, and about how many words that holds, to its text.
Transcriber = Callable[[Tensor, int], str]

#: Whisper's rules know only the typewriter's.
_APOSTROPHES = str.maketrans(dict.fromkeys("’‘ʼ´`＇′", "'"))


class WordErrors(NamedTuple):
    """One recording's errors. ``alignment`` pairs what was said and heard, run by run."""

    words: int
    errors: int
    alignment: list[list[str]]

    @property
    def percent(self) -> float:
        """Errors for every hundred words said."""
        return 100 * self.errors / self.words


def normalise(text: str) -> list[str]:
    """English words without case, punctuation or variants of spelling, by Whisper's rules.

    >>> normalise("Mr. Grey's twenty-one colours!")
    ['mister', 'gray', 'is', '21', 'colors']
    >>> normalise("I don’t")
    ['i', 'do', 'not']
    """
    return _normaliser()(text.translate(_APOSTROPHES)).split()


def compare_words(said: Sequence[str], heard: Sequence[str]) -> WordErrors:
    """Count substitutions, insertions and deletions, up to the number of words said.

    A recogniser can repeat a phrase without end. With the cap, that costs what silence would.
    """
    edits = import_extra("jiwer", "asr").process_words(" ".join(said), " ".join(heard))
    alignment = []
    for _, group in groupby(edits.alignments[0], lambda run: run.type == "equal"):
        runs = list(group)
        before = said[runs[0].ref_start_idx : runs[-1].ref_end_idx]
        after = heard[runs[0].hyp_start_idx : runs[-1].hyp_end_idx]
        alignment.append([" ".join(before), " ".join(after)])
    errors = edits.substitutions + edits.insertions + edits.deletions
    return WordErrors(len(said), min(errors, len(said)), alignment)


@cache
def _normaliser() -> Callable[[str], str]:
    return import_extra("whisper_normalizer.english", "asr").EnglishTextNormalizer()
