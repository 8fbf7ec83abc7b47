"""Checking the levels of voices against the sender's own decoding.

A generator that is told little, as for one word or a held note, makes a sound that is far too
quiet. It never reads the level, which only scales its output, so the error can be sent away.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from vlbr_torch.audio.bands import DB, FEATURE_HOP, loudness, to_bands
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.coding.allocation import Allocation
from vlbr_torch.coding.batching import BLOCK, in_batches
from vlbr_torch.message import DETAIL_HOP, GRID, LEVEL_STEP_DB, LEVELS, Message
from vlbr_torch.phonetics.phones import PAUSE

#: A voice of this many phones comes out within a step of its level.
ENOUGH_PHONES = 16
#: Samples that are decoded on each side of a voice's speech.
_MARGIN = 2 * GRID


def match_loudness(
    allocations: Sequence[Allocation],
    generate: Callable[[Sequence[Allocation]], Features],
    device: torch.device,
) -> list[Allocation]:
    """The allocations, with each voice that says little at the level that gives it its energy.

    ``generate`` gives the ``(B, T, ...)`` features that a receiver would make, on ``device``.
    """
    voices = [
        (index, position, span)
        for index, allocation in enumerate(allocations)
        for position, span in _short_voices(allocation.message)
    ]
    stretches = [(allocations[index], span) for index, _, span in voices]
    lengths = [len(span) for _, span in stretches]
    errors = in_batches(partial(_level_errors, generate), stretches, lengths, device)
    matched = list(allocations)
    for (index, position, _), error_db in zip(voices, errors, strict=True):
        matched[index] = _louder(matched[index], position, error_db)
    return matched


def _level_errors(
    generate: Callable[[Sequence[Allocation]], Features],
    stretches: Sequence[tuple[Allocation, range]],
) -> list[float]:
    """How many dB too quiet each allocation would be decoded, within its span of samples."""
    clips = [_clip(allocation, span) for allocation, span in stretches]
    decoded = loudness(to_bands(generate(clips).mcep)).cpu()
    errors = []
    for (_, span), clip, made in zip(stretches, clips, decoded, strict=True):
        first = (span.start - _clip_start(span)) // FEATURE_HOP
        frames = slice(first, first + frame_count(len(span), FEATURE_HOP))
        wanted = clip.analysis.loudness.cpu().flatten()
        errors.append(float(_energy_db(wanted[frames]) - _energy_db(made[frames])))
    return errors


def _short_voices(message: Message) -> Iterator[tuple[int, range]]:
    """The position of each voice that says something, but little, and the samples around that."""
    edges = pairwise(accumulate((frames * message.hop for frames in message.durations), initial=0))
    spoken = [span for span, phone in zip(edges, message.phones, strict=True) if phone != PAUSE]
    voice_edges = [*(voice.start * DETAIL_HOP for voice in message.voices), message.samples]
    done = 0
    for position, (first, end) in enumerate(pairwise(voice_edges)):
        own = done
        while done < len(spoken) and spoken[done][0] < end:
            done += 1
        if 0 < done - own < ENOUGH_PHONES and message.voices[position].level:
            start, stop = spoken[own][0] - _MARGIN, spoken[done - 1][1] + _MARGIN
            yield position, range(max(first, start), min(end, stop))[:BLOCK]


def _clip_start(span: range) -> int:
    return max(0, span.start - GRID) // GRID * GRID


def _clip(allocation: Allocation, span: range) -> Allocation:
    """The part of an allocation that holds these samples, at its mean rate level."""
    end = GRID * frame_count(span.stop + GRID, GRID)
    analysis = allocation.analysis.with_message(allocation.message).crop(_clip_start(span), end)
    share = analysis.message.rows / allocation.message.rows
    return Allocation(analysis, round(share * allocation.code_count))


def _louder(allocation: Allocation, position: int, decibels: float) -> Allocation:
    voices = list(allocation.message.voices)
    level = voices[position].level + round(decibels / LEVEL_STEP_DB)
    voices[position] = voices[position]._replace(level=min(max(level, 1), LEVELS - 1))
    return allocation.with_message(replace(allocation.message, voices=tuple(voices)))


def _energy_db(log_amplitudes: Tensor) -> Tensor:
    return torch.logsumexp(2 * log_amplitudes, 0) * (DB / 2)
