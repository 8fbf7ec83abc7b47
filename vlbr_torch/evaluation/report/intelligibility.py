"""The report's figures for whether the words come through."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import some_of
from vlbr_torch.evaluation.metrics.estoi import estoi
from vlbr_torch.evaluation.metrics.rhyme import rhyme_number, rhyme_percent
from vlbr_torch.evaluation.metrics.words import Transcriber, compare_words, normalise
from vlbr_torch.evaluation.report.page import ORIGINAL

log = logging.getLogger(__name__)

WORD_ERROR, ADDED_ERROR = "word_error_percent", "added_word_error_percent"
ESTOI, RHYME = "estoi", "rhyme_percent"

_FAST_WORDS_PER_SECOND = 5


class Intelligibility:
    """ESTOI, and where asked for, word error and the rhyme test, for the recordings of a set.

    Words are counted against the transcripts. If the set has none at all, they are counted against
    what the recogniser hears in the originals.
    """

    def __init__(
        self, rows: Sequence[tuple[Path, str]], asr: Transcriber | None, rhyme: bool
    ) -> None:
        self._asr = asr
        self._numbers = {path: rhyme_number(path) for path, _ in rows if rhyme}
        self._said = {path: normalise(text) for path, text in rows if asr}
        self.has_transcripts = any(self._said.values())
        if self.has_transcripts and (bare := [p for p, said in self._said.items() if not said]):
            log.warning("%s: no transcript; left out of the word error", some_of(bare))

    def measure(
        self, path: Path, waveforms: Mapping[str, Tensor]
    ) -> tuple[dict[str, dict[str, float]], dict[str, Any]]:
        """Each system's figures, the original's among them, and the words behind those."""
        figures: dict[str, dict[str, float]] = {system: {} for system in waveforms}
        for system, waveform in waveforms.items():
            if system != ORIGINAL:
                figures[system][ESTOI] = estoi(waveforms[ORIGINAL], waveform)
            if self._numbers:
                figures[system][RHYME] = rhyme_percent(self._numbers[path], waveform)
        if not self._asr:
            return figures, {}

        said = self._said[path]
        if not self.has_transcripts:
            most = math.ceil(_FAST_WORDS_PER_SECOND * len(waveforms[ORIGINAL]) / SAMPLE_RATE)
            said = normalise(self._asr(waveforms[ORIGINAL], most))
        alignment = {}
        for system, waveform in waveforms.items():
            if system == ORIGINAL and not self.has_transcripts:
                continue
            percent = math.nan
            if said:
                errors = compare_words(said, normalise(self._asr(waveform, len(said))))
                percent, alignment[system] = errors.percent, errors.alignment
            figures[system][WORD_ERROR] = percent
            if system != ORIGINAL and self.has_transcripts:
                figures[system][ADDED_ERROR] = percent - figures[ORIGINAL][WORD_ERROR]
        return figures, {"words": len(said), "alignment": alignment}
