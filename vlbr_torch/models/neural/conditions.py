"""Messages as padded tensors: what the neural generator reads."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import DB, FEATURE_HOP
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP, LEVEL_STEP_DB, LEVELS, Knots, Message, Voice
from vlbr_torch.models.neural.hybrid import PHONE_HOP
from vlbr_torch.ops.devices import upload
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.pitch.knots import draw_knots

#: Frames of phones, and of features, in a 40 ms row.
PHONES_PER_LATENT, FRAMES_PER_LATENT = DETAIL_HOP // PHONE_HOP, DETAIL_HOP // FEATURE_HOP
#: The depth of a row that was lost on the way, for a generator that can conceal it.
LOST = -1

_LEVEL_STEP = LEVEL_STEP_DB / DB

Level = TypeVar("Level", Tensor, float)


class Conditions(NamedTuple):
    """A batch of R rows of 40 ms. Gradients reach every floating-point field.

    Attributes:
        phones: ``(B, 2R, phones)`` one-hot, or soft posteriors.
        labels: ``(B, 2R, 2)`` the syllable's two labels plus one; 0 for none.
        cents: ``(B, 4R)`` pitch above ``PITCH_BASE``.
        level: ``(B, R)`` natural-log amplitude of the speech.
        voice: ``(B, R, voice_size)``.
        detail: ``(B, R, detail_depth)``, zero beyond ``depth``.
        depth: ``(B, R)`` codes sent in each row.
        lengths: ``(B,)`` rows, or None if no sequence is padded.
    """

    phones: Tensor
    labels: Tensor
    cents: Tensor
    level: Tensor
    voice: Tensor
    detail: Tensor
    depth: Tensor
    lengths: Tensor | None = None


def quantize_level(level: Tensor) -> Tensor:
    """The index of a natural-log amplitude, in steps of 2 dB. Index 0 stands for silence."""
    return (level / _LEVEL_STEP + LEVELS - 1).round().clamp(0, LEVELS - 1)


def level_of(index: Level) -> Level:
    """The inverse of `quantize_level`."""
    return (index - (LEVELS - 1)) * _LEVEL_STEP


def frame_labels(
    phones: tuple[int, ...], durations: tuple[int, ...], labels: tuple[tuple[int, int], ...]
) -> Tensor:
    """``(sum(durations), 2)``: syllable labels as `Conditions` holds them."""
    by_phone = [(0, 0)] * len(phones)
    if labels:
        syllables = syllabify(phones)
        if len(syllables) != len(labels):
            raise VlbrError("a message needs one pair of labels for each syllable, or none")
        for span, (pitch, energy) in zip(syllables, labels, strict=True):
            by_phone[span.start : span.stop] = [(pitch + 1, energy + 1)] * len(span)
    return torch.tensor(by_phone).repeat_interleave(torch.tensor(durations), 0)


def conditions_of(
    messages: Sequence[Message], level: Tensor, voice: Tensor, depth: int
) -> Conditions:
    """Lay out messages on the device of ``voice``.

    The level index ``level`` and the vector ``voice`` fill in for what a message does not send.
    Rows are padded to ``depth`` codes.
    """
    rows = [frame_count(message.samples, DETAIL_HOP) for message in messages]
    columns = zip(*(_fields(each, max(rows), len(voice), depth) for each in messages), strict=True)
    phones, labels, cents, levels, voices, detail, depths = (
        upload(torch.stack(column), voice.device) for column in columns
    )
    return Conditions(
        functional.one_hot(phones, len(PHONES)).to(voice.dtype),
        labels,
        cents.to(voice.dtype),
        level_of(torch.where(levels.isnan(), level, levels)).to(voice.dtype),
        torch.where(voices.isnan(), voice, voices).to(voice.dtype),
        detail.to(voice.dtype),
        depths,
        upload(torch.tensor(rows), voice.device) if min(rows) < max(rows) else None,
    )


def _fields(message: Message, rows: int, voice_size: int, most: int) -> tuple[Tensor, ...]:
    """One message's tensors, its last frame repeated up to ``rows``; NaN where nothing is sent."""
    centres = torch.arange(rows * PHONES_PER_LATENT) * PHONE_HOP + PHONE_HOP // 2
    frame = (centres // message.hop).clamp_max(message.frames - 1)
    phones = torch.tensor(message.phones).repeat_interleave(torch.tensor(message.durations))
    labels = frame_labels(message.phones, message.durations, message.syllables)
    if not isinstance(message.pitch, Knots):
        raise VlbrError("the generator reads pitch as knots: convert it with `as_knots`")
    cents = draw_knots(message.pitch, message.samples, FEATURE_HOP, message.sizes)
    cents = cents[torch.arange(rows * FRAMES_PER_LATENT).clamp_max(len(cents) - 1)]

    level, voice = torch.full((rows,), torch.nan), torch.full((rows, voice_size), torch.nan)
    for sent in message.voices:
        level[sent.start :] = sent.level
        voice[sent.start :] = _vector(sent, voice_size)

    # Rows joined from live packets can differ in depth.
    depth = torch.tensor([*map(len, message.detail), *[0] * (rows - len(message.detail))])
    detail = torch.zeros(rows, most)
    codes = np.fromiter(chain.from_iterable(message.detail), np.float32)
    detail[torch.arange(most) < depth[:, None]] = torch.from_numpy(codes).to(detail)
    return phones[frame], labels[frame], cents, level, voice, detail, depth


def _vector(voice: Voice, size: int) -> Tensor | float:
    if len(voice.vector) not in (0, size):
        raise VlbrError(f"a voice vector has {size} values, or none")
    return torch.tensor(voice.vector) if voice.vector else torch.nan
