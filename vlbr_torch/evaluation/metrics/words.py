"""Word error: what a recogniser hears, against what was said."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from vlbr_torch.io.extras import import_extra

#: A recogniser: from ``(N,)`` at 16 kHz, and about how many words that holds, to its text.
Transcriber = Callable[[Tensor, int], str]

#: Whisper's rules know only the typewriter's.
_APOSTROPHES = str.maketrans(dict.fromkeys("’‘ʼ´`＇′", "'"))
#: Marks of what is no word, as corpora write them. Whisper's rules drop ``[noise]`` and ``<unk>``.
_MARK = re.compile(r"\{[^\s{}]*\}|\+\+\w+\+\+|(?<!\S)%[A-Za-z]+")
_LEADING_ZEROS = re.compile(r"(?<![\w.,])0+(?=\d)")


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

    Unlike there, words in round brackets count, since they are said. And a whole number counts
    digit by digit, with a run of zeros as one word, since "4719" and "4, 7, 1, 9" are said alike.

    >>> normalise("Mr. Grey's (twenty-two) colours! [noise]")
    ['mister', 'gray', 'is', '2', '2', 'colors']
    >>> normalise("I don’t")
    ['i', 'do', 'not']
    """
    visible = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    text = _MARK.sub(" ", visible.translate(_APOSTROPHES))
    text = re.sub(r"[()]", " ", text).replace(" & ", " and ")
    text = _LEADING_ZEROS.sub(lambda zeros: "0 " * len(zeros[0]), text)  # or they are dropped
    words = []
    for is_number, run in groupby(_normaliser()(text).split(), _is_whole_number):
        tokens = list(run)
        words += _digits(tokens) if is_number else tokens
    return words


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


def _is_whole_number(word: str) -> bool:
    return word.isdecimal() or word == "one"  # which is how Whisper's rules write a lone 1


def _digits(numbers: list[str]) -> list[str]:
    digits = "".join(numbers).replace("one", "1")
    return ["one"] if digits == "1" else re.findall(r"0+|\d", digits)


@cache
def _normaliser() -> Callable[[str], str]:
    return import_extra("whisper_normalizer.english", "asr").EnglishTextNormalizer()
