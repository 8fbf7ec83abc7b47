"""The analysis of a model without networks: phones, timing, pitch and voicing, as in Tokuda's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.coding.analysis import Analysis, check_alignments, phonetic_choices, prepare_speech
from vlbr_torch.interfaces import Recognizer
from vlbr_torch.message import Sizes
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.prosody.pitch.contour import voicing_runs


@dataclass(frozen=True)
class HmmAnalyzer:
    """A recogniser on ``device``. Syllable labels are sent too if there is a ``codebook``."""

    analyzer: Analyzer
    recognizer: Recognizer
    codebook: SyllableCodebook | None
    sizes: Sizes
    device: torch.device

    def __call__(self, waveforms: Sequence[Tensor]) -> list[Analysis]:
        """Analyse a batch of ``(N,)`` recordings at 16 kHz."""
        speech = prepare_speech(waveforms, self.analyzer, self.device)
        alignments = self.recognizer.recognize_batch(speech).alignments
        check_alignments(alignments, speech)
        resolutions = range(len(self.sizes.pitch_resolutions))
        batch = phonetic_choices(
            speech.samples, alignments, speech.features, resolutions, self.sizes
        )

        analyses = []
        for choices, features in zip(batch, speech.utterances(), strict=True):
            first = choices[0]
            voicing = voicing_runs(features.f0[:: first.hop // features.hop])
            labels: tuple[tuple[int, int], ...] = ()
            if self.codebook:
                timing = first.phones, first.durations, first.hop
                labels = self.codebook.label(*timing, features, self.sizes.phone_set)
            choices = tuple(replace(one, voicing=voicing, syllables=labels) for one in choices)
            no_columns = torch.zeros(first.rows, 0)
            analyses.append(Analysis(choices, no_columns, no_columns, no_columns))
        return analyses
