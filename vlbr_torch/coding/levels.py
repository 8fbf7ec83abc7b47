"""Checking a message's levels against the sender's own decoding.

A generator that is told little, as for one word or a held note, makes a sound that is far too
quiet. It never reads the level, which only scales its output, so the error can be sent away.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from vlbr_torch.audio.bands import DB, loudness, to_bands
from vlbr_torch.audio.features import Features
from vlbr_torch.message import LEVEL_STEP_DB, LEVELS, Message, Voice
from vlbr_torch.phonetics.phones import PAUSE

#: A voice of this many phones comes out within a step of its level.
_ENOUGH_PHONES = 16


def voices_to_check(message: Message) -> list[int]:
    """The positions of the voices that say something, but little."""
    starts = accumulate((frames * message.hop for frames in message.durations), initial=0)
    spoken = [start for start, phone in zip(starts, message.phones, strict=False) if phone != PAUSE]
    counts = [sum(first <= start < end for start in spoken) for first, end in _spans(message)]
    return [position for position, count in enumerate(counts) if 0 < count < _ENOUGH_PHONES]


def matched_voices(message: Message, original: Features, decoded: Features) -> tuple[Voice, ...]:
    """The message's voices, at the levels that give each the energy of the original.

    ``original`` and ``decoded`` are the ``(T, ...)`` features before and after coding.
    """
    wanted, made = (loudness(to_bands(each.mcep)).cpu() for each in (original, decoded))
    voices, spans = list(message.voices), _spans(message)
    for position in voices_to_check(message):
        first, end = spans[position]
        frames = slice(first // original.hop, end // original.hop)
        error_db = _energy_db(wanted[frames]) - _energy_db(made[frames])
        voice = voices[position]
        if voice.level:
            level = min(max(voice.level + round(error_db / LEVEL_STEP_DB), 1), LEVELS - 1)
            voices[position] = voice._replace(level=level)
    return tuple(voices)


def _spans(message: Message) -> Sequence[tuple[int, int]]:
    """Each voice's first sample, and the sample after its last row."""
    rows = [*(voice.start for voice in message.voices), message.rows]
    return list(pairwise(row * message.sizes.detail_hop for row in rows))


def _energy_db(log_amplitudes: Tensor) -> float:
    return float(torch.logsumexp(2 * log_amplitudes, 0)) * DB / 2
