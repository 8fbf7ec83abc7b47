"""The prosody of one sentence: durations, pitch and syllable labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features
from vlbr_torch.models.hmm.hsmm.emphasis import EmphasisModel
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice, state_durations
from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.full_context import full_context_labels
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import Word
from vlbr_torch.prosody.emphasis.changes import Emphasis
from vlbr_torch.prosody.emphasis.table import Category
from vlbr_torch.prosody.intonation.descriptors import HOP, Description
from vlbr_torch.prosody.intonation.model import UNITS, IntonationModel
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.prosody.pitch import tilt
from vlbr_torch.tts.articulation import lengthen_edges, mark_vowel_onsets
from vlbr_torch.tts.questions import is_yes_no_question, with_final_rise

INTONATIONS = (*UNITS, "hsmm")
#: In Hz: the pitch where nothing is voiced, and that of a model which knows no single speaker.
DEFAULT_F0 = 150.0


class Sentence(NamedTuple):
    """A sentence with its prosody.

    Attributes:
        script: Its words, syllables and phones.
        durations: Of its phones, in frames of `PHONE_HOP` samples.
        f0: ``(T,)`` in Hz, every `HOP` samples.
        syllables: The pitch and energy labels of each syllable, if the model takes any.
    """

    script: Script
    durations: list[int]
    f0: Tensor
    syllables: tuple[tuple[int, int], ...]


class Gains(NamedTuple):
    """How far emphasis of strength 1 exaggerates the model of Meng et al. (2012).

    The prominent words of read speech, which train it, stand out less than emphasised ones do.

    Attributes:
        duration: Multiplies the change of log duration in a marked word.
        f0: Multiplies the change of log F0 there.
        contrast: See `Emphasis`.
    """

    duration: float = 2.5
    f0: float = 1.6
    contrast: float = 1.0


@dataclass(frozen=True)
class Speaker:
    """The ``speak.*`` parts of a model.

    Attributes:
        voice: Gives durations, loudness, and the ``hsmm`` intonation.
        intonation: Gives the other kinds.
        emphasis: Changes them around marked words.
        codebook: The voice's own, if the message is to have syllable labels.
        transposition: The factor from the voice's pitch to that of the synthesiser.
        gains: What emphasis of strength 1 is.
    """

    voice: HsmmVoice
    intonation: IntonationModel
    emphasis: EmphasisModel
    codebook: SyllableCodebook | None = None
    transposition: float = 1.0
    gains: Gains = field(default_factory=Gains)

    @torch.no_grad()
    def say(self, sentence: Sequence[Word], intonation: str, strength: float) -> Sentence:
        """One sentence, with one of the `INTONATIONS`."""
        if not strength:
            sentence = [word._replace(emphasized=False) for word in sentence]
        script = Script.from_words(sentence)
        labels = full_context_labels(script)
        states = self.voice.gaussians_at(self.voice.leaves(labels))
        emphasis = self._emphasis(script, labels).scaled(strength)
        frames = states["duration"].mean.sum((1, 2)) * self.voice.hop / PHONE_HOP
        durations = emphasis.durations(lengthen_edges(script, frames), least=STATES)

        voice_frames = [duration * PHONE_HOP // self.voice.hop for duration in durations]
        state_frames = state_durations(states["duration"], voice_frames)
        features = self.voice.render(states, state_frames, script.phones)

        f0_frames = [duration * PHONE_HOP // HOP for duration in durations]
        f0 = self._contour(script, f0_frames, features, intonation)
        f0 = f0 * emphasis.factors(f0, f0_frames, HOP)

        syllables: tuple[tuple[int, int], ...] = ()
        if self.codebook:
            features = replace(features, f0=f0.repeat_interleave(HOP // self.voice.hop))
            neutral_labels = self.codebook.label(script.phones, durations, PHONE_HOP, features)
            syllables = emphasis.labels(script.phones, neutral_labels)
        script, durations, f0 = mark_vowel_onsets(script, durations, f0 * self.transposition)
        return Sentence(script, durations, f0, syllables)

    def _emphasis(self, script: Script, labels: Sequence[str]) -> Emphasis:
        if not any(spoken.word.emphasized for spoken in script.words):
            return Emphasis.none(len(labels))
        learned = self.emphasis.emphasis(script, labels)
        marked = learned.categories <= Category.AFTER_PRIMARY
        return Emphasis(
            learned.categories,
            learned.log_duration * torch.where(marked, self.gains.duration, 1.0),
            learned.log_f0 * torch.where(marked, self.gains.f0, 1.0)[:, None],
            self.gains.contrast,
        )

    def _contour(
        self, script: Script, durations: list[int], features: Features, intonation: str
    ) -> Tensor:
        """Continuous F0 ``(T,)`` in Hz, for ``durations`` in frames of `HOP` samples."""
        f0 = features.f0[:: HOP // features.hop]
        voiced = f0 > 0
        f0 = tilt.connect(f0.where(voiced, DEFAULT_F0), voiced)
        if not script.syllables:
            return f0
        description = Description(script, durations)
        if intonation != "hsmm":
            f0 = self.intonation.contour(description, intonation)
        return with_final_rise(f0, description) if is_yes_no_question(script) else f0
