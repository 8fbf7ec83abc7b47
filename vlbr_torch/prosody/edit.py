"""Changing how a message is spoken. Each function gives a new message, which can be packed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import PITCH_RANGE, Knots, Message
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.prosody.pitch.contour import as_knots, runs_of, voiced_frames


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
    old, new = (hop * np.cumsum([0, *each]) for each in (message.durations, durations))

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
