"""A neural codec of the conventional context set, whose sender has to be told the text."""

from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from vlbr_torch.codec import Codec
from vlbr_torch.coding.rate import RateControl
from vlbr_torch.evaluation.runs import FinishedRun, alignment_name
from vlbr_torch.message import Message
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.alignment import Alignment, read_alignments
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.labels import stress_labels
from vlbr_torch.training.config.stage import ALIGNMENTS
from vlbr_torch.training.data.corpora import Utterance


class TextCodec:
    """Sends the recognised phones, as any codec does, with the stress and accent of the text.

    Attributes:
        codec: It decodes the streams.
        test: The run's test utterances that could be aligned, each with its audio's hash.
    """

    def __init__(self, run: FinishedRun, device: str) -> None:
        self.codec = Codec(run.model, device)
        self._bitrate = Parts(run.model.parts)["rates"].bitrate
        self._alignments = read_alignments(run.folder / ALIGNMENTS, self.codec.sizes.phone_set)
        self.test = [keyed for keyed in run.test if alignment_name(keyed[0]) in self._alignments]

    @torch.no_grad()
    def encode(self, utterance: Utterance, waveform: Tensor) -> bytes:
        """The stream of one of the test utterances, from its ``(N,)`` samples at 16 kHz."""
        sender = self.codec.neural_codec.sender()
        (analysis,) = sender.analyze([waveform])
        alignment = self._alignments[alignment_name(utterance)]
        labels = labels_from_text(analysis.message, utterance.text, alignment)
        choices = tuple(replace(message, syllables=labels) for message in analysis.choices)
        coder, identity = self.codec.coder, self.codec.model.identity
        rate_control = RateControl(coder, identity, sender.quantize, self._bitrate)
        ((_, stream),) = sender.send([replace(analysis, choices=choices)], rate_control)
        return stream


def labels_from_text(
    message: Message, text: str, alignment: Alignment
) -> tuple[tuple[int, int], ...]:
    """For each vowel of the message, the labels of the text's syllable that was begun last."""
    phone_set = message.sizes.phone_set
    labels = stress_labels(Script.from_transcript(text, alignment, phone_set)) or ((0, 0),)
    edges = [alignment.hop * frame for frame in accumulate(alignment.durations, initial=0)]
    starts = [edges[syllable.start] for syllable in syllabify(alignment.phones, phone_set)]

    phones = zip(message.vowels, message.durations, accumulate(message.durations), strict=True)
    middles = [message.hop * (end - frames / 2) for is_vowel, frames, end in phones if is_vowel]
    return tuple(labels[max(0, bisect_right(starts, middle) - 1)] for middle in middles)
