"""Timing that keeps words apart. A message marks no words, so nothing else can."""

import torch
from torch import Tensor

from vlbr_torch.models.neural.framing import PHONE_HOP
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.phones import PAUSE, is_vowel
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.intonation.descriptors import HOP

#: The least frames of a word's last consonant, and of each phone of an unaccented word.
_CLEAR_FRAMES = 3.0
#: These stay short: a long "the" is heard as "your" or "this".
_ARTICLES = ("a", "the")


def lengthen_edges(script: Script, frames: Tensor) -> Tensor:
    """``(phones,)`` frames of `PHONE_HOP`, with more time at the edges of words.

    This tells "in direct" from "indirect".
    """
    frames, least = frames.clone(), torch.zeros_like(frames)
    for word in script.words:
        first, end = word.phones.start, word.phones.stop
        if word.word.text in _ARTICLES and not word.word.emphasized:
            continue
        if not any(script.syllables[index].accented for index in word.syllables):
            least[first:end] = _CLEAR_FRAMES
        elif not is_vowel(script.phones[first]):
            frames[first] += 1
        if not is_vowel(script.phones[end - 1]):
            least[end - 1] = _CLEAR_FRAMES
    return frames.maximum(least)


def mark_vowel_onsets(
    script: Script, durations: list[int], f0: Tensor
) -> tuple[Script, list[int], Tensor]:
    """Put the shortest pause before each word that starts with a vowel, as a glottal stop.

    This tells "an ice man" from "a nice man". It runs after the prosody models, which
    would take the pause for the end of a phrase.

    Args:
        script: With its words.
        durations: Of its phones, in frames of `PHONE_HOP`.
        f0: ``(T,)`` every `HOP` samples. It is held through each new pause.
    """
    phones, durations = list(script.phones), list(durations)
    f0_per_frame = PHONE_HOP // HOP
    repeats = torch.ones(len(f0), dtype=torch.long)
    spans, added = [], 0
    for word in script.words:
        first = word.phones.start + added
        if is_vowel(phones[first]) and phones[first - 1] != PAUSE:
            original_start = sum(durations[:first]) - added * STATES
            repeats[f0_per_frame * original_start] += f0_per_frame * STATES
            phones.insert(first, PAUSE)
            durations.insert(first, STATES)
            added += 1
        spans.append((word.word.text, word.phones.start + added, word.phones.stop + added))
    marked = Script.from_alignment([spoken.word for spoken in script.words], phones, spans)
    return marked, durations, f0.repeat_interleave(repeats)
