"""Joining sentences into one message, within the length that a message can have."""

import random
from collections.abc import Callable, Iterable

import torch

from vlbr_torch.errors import VlbrError
from vlbr_torch.message import MAX_SAMPLES, Message, Sizes
from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.phonetics.text import Word
from vlbr_torch.prosody.intonation.descriptors import HOP
from vlbr_torch.prosody.pitch.knots import fit_knots
from vlbr_torch.tts.speaker import Sentence

TOO_LONG = "the text would take more than the four hours that a message can last; split it"

#: A long text's length is estimated from so many of its sentences, and trusted within this factor.
_SAMPLE_SIZE, _MARGIN = 60, 1.15


def join(sentences: Iterable[Sentence], sizes: Sizes) -> Message:
    """One message for sentences that follow each other."""
    phones: list[int] = []
    durations: list[int] = []
    syllables: list[tuple[int, int]] = []
    contours, samples = [], 0
    for sentence in sentences:
        shared = int(phones[-1:] == [PAUSE])  # the pause that ends one and begins the next
        if shared:
            durations[-1] += sentence.durations[0]
        phones += sentence.script.phones[shared:]
        durations += sentence.durations[shared:]
        syllables += sentence.syllables
        contours.append(sentence.f0)
        samples += sum(sentence.durations) * PHONE_HOP
        if samples > MAX_SAMPLES:
            raise VlbrError(TOO_LONG)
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


def check_length(text: list[list[Word]], say: Callable[[list[Word]], Sentence]) -> None:
    """Refuse in seconds what `join` would refuse after many minutes, from a sample of sentences."""
    if len(text) < 10 * _SAMPLE_SIZE:
        return

    def letters(passage: list[list[Word]]) -> int:
        return sum(len(word.text) for sentence in passage for word in sentence)

    sample = random.Random(0).sample(text, _SAMPLE_SIZE)
    samples = sum(sum(say(sentence).durations) for sentence in sample) * PHONE_HOP
    if samples * letters(text) / letters(sample) > _MARGIN * MAX_SAMPLES:
        raise VlbrError(TOO_LONG)
