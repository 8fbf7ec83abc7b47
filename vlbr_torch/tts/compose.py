"""From English text to a message: phones, durations, pitch and loudness."""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.storage import StoredModel, load_model
from vlbr_torch.message import MAX_SAMPLES, Message, Sizes
from vlbr_torch.models.hmm.hsmm.emphasis import EmphasisModel, HierarchicalModel
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice, state_durations
from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.parts import Parts
from vlbr_torch.phonetics.full_context import full_context_labels
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.text import Word, words
from vlbr_torch.prosody.emphasis.changes import Emphasis, check_strength
from vlbr_torch.prosody.emphasis.table import Category
from vlbr_torch.prosody.intonation.descriptors import HOP, Description
from vlbr_torch.prosody.intonation.model import UNITS, IntonationModel
from vlbr_torch.prosody.labels import SyllableCodebook, stress_labels
from vlbr_torch.prosody.pitch import tilt
from vlbr_torch.prosody.pitch.knots import fit_knots
from vlbr_torch.tts.articulation import lengthen_edges, mark_vowel_onsets
from vlbr_torch.tts.sentences import is_yes_no_question, sentences

INTONATIONS = (*UNITS, "hsmm")
#: The most characters in a text, white space aside. Four hours of speech have about a third of it.
MAX_CHARACTERS = 500_000

_TOO_LONG = "the text would take more than the four hours that a message can last; split it"
#: A long text's length is judged by so many of its sentences, and trusted within this factor.
_SAMPLE, _MARGIN = 60, 1.15
#: The shipped model that lends its ``speak.*`` parts to models without any.
_LENDER = "slt"
#: The pitch of a model that knows no single speaker, in Hz.
_USUAL_PITCH = 150.0
#: The strength of the words that the hearer model stresses.
_HEARER_STRENGTH = 0.3
#: How far a yes-no question rises after its last accent, in ln F0.
_QUESTION_RISE = 0.4


def compose(
    text: str,
    model: StoredModel,
    intonation: str = "frame",
    strength: float = 1.0,
    hearer: bool = False,
) -> Message:
    """A message that says ``text``, in which a ``*word*`` between asterisks is emphasised.

    Args:
        text: English, for up to four hours of speech.
        model: The model that is to synthesise the message.
        intonation: ``accent-group``, ``syllable``, ``word``, ``frame`` or ``hsmm``.
        strength: Of the emphasis, from 0 to 3.
        hearer: In sentences with no marked word, stress those that a hearer might mistake.
    """
    with naming(model.name):
        Parts(model.parts).phone_set.require_english("speaking a text")
    if intonation not in INTONATIONS:
        raise VlbrError(f"no intonation model {intonation!r}; there are {', '.join(INTONATIONS)}")
    check_strength(strength)
    if len(text) - sum(map(text.count, " \t\r\n")) > MAX_CHARACTERS:
        raise VlbrError(f"over {MAX_CHARACTERS:,} characters: {_TOO_LONG}")
    said = words(text)
    if not said:
        raise VlbrError("the text has no words")
    speaker = Speaker.of(model)

    def say(sentence: list[Word]) -> Sentence:
        if hearer and not any(word.emphasized for word in sentence):
            return speaker.say(_with_stress(sentence), intonation, strength * _HEARER_STRENGTH)
        return speaker.say(sentence, intonation, strength)

    all_sentences = list(sentences(said))
    _check_length(all_sentences, say)
    parts, spoken = Parts(model.parts), map(say, all_sentences)
    if parts.needs_text:
        return join((s._replace(syllables=stress_labels(s.script)) for s in spoken), parts.sizes)
    return join(spoken, parts.sizes)


class Sentence(NamedTuple):
    """Its phones' ``durations`` count `PHONE_HOP`; ``f0`` is in Hz, every `HOP` samples."""

    script: Script
    durations: list[int]
    f0: Tensor
    syllables: tuple[tuple[int, int], ...]


class Gains(NamedTuple):
    """A marked word at strength 1, in multiples of what the model learned. See `Emphasis`.

    The prominent words of read speech, which train it, stand out less than emphasised ones do.
    """

    stretch: float = 2.5
    lift: float = 1.6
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

    @classmethod
    def of(cls, model: StoredModel) -> "Speaker":
        """The model's own speaker, or else the shipped one at the model's pitch."""
        source = model if "speak.hsmm" in model.parts else load_model(_LENDER)
        with naming(source.name):
            if missing := {"speak.hsmm", "speak.intonation", "speak.emphasis"} - set(source.parts):
                raise VlbrError(f"cannot speak: it has no part {min(missing)}")
            voice = HsmmVoice.from_part(source.parts["speak.hsmm"])
            intonation = IntonationModel.from_part(source.parts["speak.intonation"])
            emphasis = HierarchicalModel.from_part(source.parts["speak.emphasis"], voice)
        own, target = _codebook(source), _codebook(model)
        if source is model or own is None:
            return cls(voice, intonation, emphasis, own)
        level = target.mean[0] if target else math.log(_USUAL_PITCH)
        return cls(voice, intonation, emphasis, target and own, math.exp(level - own.mean[0]))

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

        def counted(hop: int) -> list[int]:
            return [duration * PHONE_HOP // hop for duration in durations]

        by_state = state_durations(states["duration"], counted(self.voice.hop))
        spoken = self.voice.render(states, by_state, script.phones)
        f0 = self._contour(script, counted(HOP), spoken, intonation)
        f0 = f0 * emphasis.factors(f0, counted(HOP), HOP)
        syllables: tuple[tuple[int, int], ...] = ()
        if self.codebook:
            pitched = replace(spoken, f0=f0.repeat_interleave(HOP // self.voice.hop))
            plain = self.codebook.label(script.phones, durations, PHONE_HOP, pitched)
            syllables = emphasis.labels(script.phones, plain)
        return Sentence(*mark_vowel_onsets(script, durations, f0 * self.transposition), syllables)

    def _emphasis(self, script: Script, labels: Sequence[str]) -> Emphasis:
        if not any(each.word.emphasized for each in script.words):
            return Emphasis.none(len(labels))
        learned, gains = self.emphasis.emphasis(script, labels), self.gains
        marked = learned.categories <= Category.AFTER_PRIMARY
        stretch = learned.stretch * torch.where(marked, gains.stretch, 1.0)
        lift = learned.lift * torch.where(marked, gains.lift, 1.0)[:, None]
        return Emphasis(learned.categories, stretch, lift, gains.contrast)

    def _contour(self, script: Script, durations: list[int], spoken: Features, kind: str) -> Tensor:
        own = spoken.f0[:: HOP // spoken.hop]
        own = tilt.connect(own.where(own > 0, _USUAL_PITCH), own > 0)
        if not script.syllables:
            return own
        description = Description(script, durations)
        f0 = own if kind == "hsmm" else self.intonation.contour(description, kind)
        return _rising(f0, description) if is_yes_no_question(script) else f0


def join(spoken: Iterable[Sentence], sizes: Sizes) -> Message:
    """One message for sentences that follow each other."""
    phones: list[int] = []
    durations: list[int] = []
    syllables: list[tuple[int, int]] = []
    contours, samples = [], 0
    for sentence in spoken:
        shared = int(phones[-1:] == [PAUSE])  # the pause that ends one and begins the next
        if shared:
            durations[-1] += sentence.durations[0]
        phones += sentence.script.phones[shared:]
        durations += sentence.durations[shared:]
        syllables += sentence.syllables
        contours.append(sentence.f0)
        samples += sum(sentence.durations) * PHONE_HOP
        if samples > MAX_SAMPLES:
            raise VlbrError(_TOO_LONG)
    pitch = fit_knots(torch.cat(contours), HOP, len(sizes.pitch_resolutions) - 1, sizes)
    return Message(
        samples,
        PHONE_HOP,
        tuple(phones),
        tuple(durations),
        pitch,
        syllables=tuple(syllables),
        sizes=sizes,
    )


def _check_length(text: list[list[Word]], say: Callable[[list[Word]], Sentence]) -> None:
    """Refuse in seconds what `join` would refuse after many minutes, from a sample of sentences."""
    if len(text) < 10 * _SAMPLE:
        return

    def letters(passage: list[list[Word]]) -> int:
        return sum(len(word.text) for sentence in passage for word in sentence)

    sample = random.Random(0).sample(text, _SAMPLE)
    samples = sum(sum(say(sentence).durations) for sentence in sample) * PHONE_HOP
    if samples * letters(text) / letters(sample) > _MARGIN * MAX_SAMPLES:
        raise VlbrError(_TOO_LONG)


def _rising(f0: Tensor, description: Description) -> Tensor:
    """A rule, as the training sentences hold next to no questions: rise from the last accent."""
    syllables, spans = description.script.syllables, description.timing.spans
    last = max((k for k, each in enumerate(syllables) if each.accented), default=len(spans) - 1)
    start, span = spans[last].start, range(spans[last].start, spans[-1].stop)
    rise = tilt.Event(float(f0[start].log()), _QUESTION_RISE, 1.0, 1.0)
    return torch.cat([f0[:start], tilt.render([rise], [span], len(f0))[start:].exp()])


def _with_stress(sentence: list[Word]) -> list[Word]:
    from vlbr_torch.prosody.hearer.model import stress_levels

    levels = stress_levels(sentence)
    return [w._replace(emphasized=level == 2) for w, level in zip(sentence, levels, strict=True)]


def _codebook(model: StoredModel) -> SyllableCodebook | None:
    with naming(model.name):
        part = model.parts.get("syllables")
        return SyllableCodebook.from_part(part) if part else None
