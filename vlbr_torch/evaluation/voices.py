"""An HSMM voice as Cernak et al. test it: on true phones and durations, with no recogniser."""

import math
from functools import cached_property
from itertools import islice
from pathlib import Path

from torch import Tensor

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.runs import FinishedRun, alignment_name
from vlbr_torch.message import Message, Sizes
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.phonetics.alignment import Alignment, read_alignments
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.training.config.stage import ALIGNMENTS
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.hmm.hsmm.segments import Example, label_utterance

#: Bits for each syllable: pitch and energy in three each, and stress and accent in one each.
_SIGNAL_LABEL_BITS, _TEXT_LABEL_BITS = 6, 2
#: The most utterances that the tables for phones and timing are fitted on.
_MOST_FITTED = 1000


class TrainedVoice:
    """The voice of a run such as ``experiment=contexts``.

    Attributes:
        hsmm, codebook, speaker: The voice, its syllable labels, and whose it is.
        test: The speaker's test utterances that could be aligned, each with its audio's hash.
    """

    def __init__(self, run: FinishedRun) -> None:
        parts = run.model.parts
        if not {"hsmm", "syllables"} <= parts.keys():
            raise VlbrError(f"{run.folder}: its model is neither a whole codec nor an HSMM voice")
        self.hsmm = HsmmVoice.from_part(parts["hsmm"])
        self.codebook = SyllableCodebook.from_part(parts["syllables"])
        self.speaker = parts["hsmm"].config.get("speaker")
        self._run, self._analyzer = run, Analyzer.from_part(parts["features"])
        self._alignments = read_alignments(run.folder / ALIGNMENTS, self.hsmm.phone_set)
        self.test = [
            (utterance, key)
            for utterance, key in run.test
            if utterance.speaker == self.speaker and alignment_name(utterance) in self._alignments
        ]

    def example(self, utterance: Utterance, waveform: Tensor) -> Example:
        """The labels and the analysis of one of the test utterances, from its ``(N,)`` samples."""
        features, alignment = self._analyzer(waveform), self._alignments[alignment_name(utterance)]
        if len(features.f0) != alignment.frames:
            raise VlbrError(f"{utterance.path}: has changed since {self._run.folder} aligned it")
        contexts = self.hsmm.contexts
        codebook = self.codebook if contexts.uses_syllable_labels else None
        folders = self._run.config.get("label_folders") or {}
        folders = {speaker: Path(folder) for speaker, folder in folders.items()}
        labels = label_utterance(utterance, alignment, features, contexts, codebook, folders)
        return Example(utterance.speaker, labels, features)

    def speak(self, utterance: Utterance, waveform: Tensor) -> Tensor:
        """The ``(N,)`` samples said again, with the voice's own pitch and voicing."""
        timed = self.example(utterance, waveform).labels
        features = self.hsmm.speak(timed.labels, timed.durations(self.hsmm.hop))
        return vocode(features)[: len(waveform)]

    def stream_bytes(self, utterance: Utterance) -> int:
        """The size of a stream of its phones and timing, and of its labels at a fixed length."""
        alignment, contexts = self._alignments[alignment_name(utterance)], self.hsmm.contexts
        bits = _SIGNAL_LABEL_BITS * contexts.uses_syllable_labels
        bits += _TEXT_LABEL_BITS * contexts.from_text
        message = self._coder.quantize_durations(as_message(alignment, self.hsmm.phone_set))
        label_bytes = math.ceil(bits * sum(message.vowels) / 8)
        return self._coder.size(message) + label_bytes

    @cached_property
    def _coder(self) -> Coder:
        held_out = {alignment_name(utterance) for utterance, _ in self._run.test}
        names = (name for name in self._alignments if name not in held_out)
        own_first = sorted(names, key=lambda name: not name.startswith(f"{self.speaker}/"))
        alignments = map(self._alignments.__getitem__, islice(own_first, _MOST_FITTED))
        return Coder.fit(as_message(alignment, self.hsmm.phone_set) for alignment in alignments)


def as_message(alignment: Alignment, phone_set: PhoneSet = ENGLISH) -> Message:
    """The message that sends these phones and times, and nothing else."""
    samples, hop = alignment.frames * alignment.hop, alignment.hop
    layers = alignment.phones, alignment.durations, (), alignment.states
    return Message(samples, hop, *layers, sizes=Sizes(phone_set=phone_set))
