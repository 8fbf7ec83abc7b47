"""Changing how a message is spoken. Each function gives a new message, which can be packed."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import PITCH_BASE, PITCH_RANGE, Knots, Message
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.alignment import Alignment, frame_phones
from vlbr_torch.prosody.pitch.contour import as_knots, contour, runs_of, voiced_frames
from vlbr_torch.prosody.pitch.knots import draw_knots, fit_knots, to_cents, to_hertz

log = logging.getLogger(__name__)

#: Samples in a frame of the F0 that is read and set.
F0_HOP = 160
_HIGHEST_HZ = PITCH_BASE * 2 ** (PITCH_RANGE / 1200)
#: How often `set_pitch` decodes the message and corrects its knots.
_CORRECTIONS = 3


@eager_fp32
def shift_pitch(message: Message, semitones: float) -> Message:
    """Raise or lower the pitch, to the nearest step of its layer and within 50 to 565 Hz."""
    if not math.isfinite(semitones):
        raise VlbrError(f"cannot shift the pitch by {semitones} semitones")
    resolution, values = as_knots(message)
    step = message.sizes.pitch_resolutions[resolution].step
    shifted = (np.array(values) + round(100 * semitones / step)).clip(0, PITCH_RANGE // step)
    return replace(message, pitch=Knots(resolution, tuple(shifted.tolist())))


@eager_fp32
def set_pitch(
    message: Message,
    f0: float | Sequence[float] | np.ndarray | Tensor,
    decoded_f0: Callable[[Message], Tensor],
    pitch_codes: Collection[int],
) -> Message:
    """The message that decodes with this F0.

    A generator adds movements of its own to the knots, from the phones and from the detail. So the
    codes that carry pitch are cleared, and the finest knots are fitted to what then remains.

    Args:
        message: What is said.
        f0: In Hz: one value, or one for every 10 ms. Where it is 0 or NaN, it is interpolated.
        decoded_f0: From a message to the ``(T,)`` Hz that the receiver gives it, 0 if unvoiced.
        pitch_codes: The places, in a row of the detail, of the codes that carry mostly pitch.
    """
    target = _target_cents(f0, frame_count(message.samples, F0_HOP))
    finest = len(message.sizes.pitch_resolutions) - 1
    detail = tuple(
        tuple(0 if place in pitch_codes else code for place, code in enumerate(row))
        for row in message.detail
    )
    knots = fit_knots(to_hertz(target), F0_HOP, finest, message.sizes)
    for _ in range(_CORRECTIONS):
        decoded = decoded_f0(replace(message, pitch=knots, detail=detail)).cpu()
        if not decoded.any():
            break
        added = to_cents(decoded) - draw_knots(knots, message.samples, F0_HOP, message.sizes)
        aim = target - _interpolated(added, decoded > 0)
        knots = fit_knots(to_hertz(aim), F0_HOP, finest, message.sizes)
    return replace(message, pitch=knots, detail=detail)


@eager_fp32
def take_voice(message: Message, source: Message) -> Message:
    """Say the message in the voice of ``source``: with its voice vector, at its median pitch.

    The levels stay the message's own. Of several voices in ``source``, the longest is taken.
    """
    starts = [*(voice.start for voice in source.voices), source.rows]
    rows: Counter[tuple[int, ...]] = Counter()
    for voice, (start, end) in zip(source.voices, pairwise(starts), strict=True):
        if voice.vector:
            rows[voice.vector] += end - start
    if not rows:
        raise VlbrError("the source has no voice vector, as when its model serves one speaker")
    if not message.voices:
        raise VlbrError("the message has no voice to replace")
    if message.sizes != source.sizes or (source.model and message.model not in (b"", source.model)):
        raise VlbrError("the two messages are of different models, whose voices do not mix")
    vector = max(rows, key=rows.__getitem__)
    voices = tuple(voice._replace(vector=vector) for voice in message.voices)
    semitones = (_median_cents(source, "source") - _median_cents(message, "message")) / 100
    return shift_pitch(replace(message, voices=voices, model=source.model), semitones)


@eager_fp32
def change_tempo(message: Message, factor: float) -> Message:
    """Speak ``factor`` times as fast, at the same pitch. No phone gets shorter than a frame."""
    if not 0.1 <= factor <= 10:
        raise VlbrError(f"the tempo's factor must be from 0.1 to 10, not {factor}")
    edges = [0]
    for end in accumulate(message.durations):
        edges.append(max(edges[-1] + 1, round(end / factor)))
    return retime(message, [end - start for start, end in pairwise(edges)])


def retime(message: Message, durations: Sequence[int]) -> Message:
    """Give the phones new durations, in frames. Every other layer moves with its phone."""
    if tuple(durations) == message.durations:
        return message
    if len(durations) != len(message.phones) or min(durations) < 1:
        raise VlbrError("every phone needs a new duration of at least one frame")
    hop, samples = message.hop, sum(durations) * message.hop
    old, new = (hop * np.cumsum([0, *lengths]) for lengths in (message.durations, durations))

    def source(spacing: int, count: int, offset: float) -> np.ndarray:
        """Where each of ``count`` new steps of ``spacing`` samples was, in old steps."""
        return np.interp((np.arange(count) + offset) * spacing, new, old) / spacing

    pitch = message.pitch
    if isinstance(pitch, Knots):
        spacing = message.sizes.pitch_resolutions[pitch.resolution].spacing
        places = source(spacing, frame_count(samples, spacing) + 1, 0)
        values = np.interp(places, range(len(pitch.values)), pitch.values).round().astype(int)
        pitch = Knots(pitch.resolution, tuple(values.tolist()))
    voicing: tuple[int, ...] = ()
    if message.voicing:
        voiced = voiced_frames(message, hop).numpy()
        voicing = runs_of(voiced[source(hop, sum(durations), 0.5).astype(int)].tolist())

    row = message.sizes.detail_hop
    rows = source(row, frame_count(samples, row), 0.5).astype(int).clip(0, message.rows - 1)
    starts = [int(rows.searchsorted(voice.start)) for voice in message.voices]
    voices = {
        at: voice._replace(start=at) for at, voice in zip(starts, message.voices, strict=True)
    }
    return replace(
        message,
        samples=samples,
        durations=tuple(map(int, durations)),
        pitch=pitch,
        states=tuple(map(_share, message.states, durations)),
        voicing=voicing,
        voices=tuple(voice for start, voice in voices.items() if start < len(rows)),
        detail=tuple(message.detail[index] for index in rows) if message.detail else (),
    )


def _share(states: tuple[int, ...], frames: int) -> tuple[int, ...]:
    """``frames`` divided among the states in their old proportions."""
    edges = [round(edge * frames / sum(states)) for edge in accumulate(states, initial=0)]
    return tuple(end - start for start, end in pairwise(edges))


def _target_cents(f0: float | Sequence[float] | np.ndarray | Tensor, frames: int) -> Tensor:
    """``(frames,)`` cents within the range of knots, for the F0 that a user gave."""
    try:
        hertz = torch.as_tensor(f0.copy() if isinstance(f0, np.ndarray) else f0).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        raise VlbrError(f"the pitch must be numbers in Hz, not {type(f0).__name__}") from None
    if hertz.shape not in ((), (frames,)):
        raise VlbrError(
            f"the pitch must be one value, or {frames} for the message's frames of 10 ms, "
            f"not of the shape {tuple(hertz.shape)}"
        )
    hertz = hertz.float().expand(frames)
    is_given, allowed = hertz > 0, f"from {PITCH_BASE:.0f} to {int(_HIGHEST_HZ)} Hz"
    outside = int((is_given & ((hertz < PITCH_BASE) | (hertz > _HIGHEST_HZ))).sum())
    if (hertz < 0).any() or hertz.isinf().any() or 2 * outside >= is_given.sum():
        raise VlbrError(f"the pitch must be {allowed}, with 0 where it is not given")
    if outside:
        log.warning("the pitch of %d frames is limited to the range %s", outside, allowed)
    return _interpolated(to_cents(hertz).clamp_max(PITCH_RANGE), is_given)


def _interpolated(values: Tensor, is_known: Tensor) -> Tensor:
    """``(T,)`` values, with straight lines between those that are known."""
    known = is_known.nonzero()[:, 0]
    return torch.from_numpy(np.interp(np.arange(len(values)), known, values[known])).float()


def _median_cents(message: Message, role: str) -> float:
    """The median of the pitch layer in the voiced phones."""
    cents = to_cents(contour(message, F0_HOP))
    timing = Alignment(message.hop, message.phones, message.durations)
    is_voiced = torch.tensor(message.sizes.phone_set.voiced)[
        frame_phones([timing], F0_HOP, len(cents))[0]
    ]
    if not is_voiced.any():
        raise VlbrError(f"the {role} holds no voiced speech")
    return float(cents[is_voiced].median())
