"""The pitch layer as one quantised Tilt event for each accent group."""

import math
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import PITCH_BASE, PITCH_RANGE, Accent, Knots, Message
from vlbr_torch.prosody.pitch.accent_groups import EPSILON, PitchTrack, Timing
from vlbr_torch.prosody.pitch.tilt import Event

#: Cents in a step of ``Accent.start``, which counts from ``PITCH_BASE``, and of its amplitude.
START_STEP = 100
AMPLITUDE_STEP = 150
#: ``Accent.tilt`` goes from -1 to 1, and ``Accent.peak`` from 0 to 1, in this many steps.
SHAPE_STEPS = 2
#: The pitch of a message without syllables, in Hz.
RESTING_PITCH = 140.0

#: A tolerance at which accents take fewer bits than the coarsest knots.
LEAN_EPSILON = 1.0

_CENT = math.log(2) / 1200
_HIGHEST = PITCH_BASE * 2 ** (PITCH_RANGE / 1200)


def fit_accents(
    f0: Tensor, hop: int, message: Message, epsilon: float = EPSILON
) -> tuple[Accent, ...]:
    """Code ``f0 (T,)``, in Hz and 0 where unvoiced, over the syllables of ``message``.

    A larger ``epsilon`` gives fewer groups, so fewer bits and a smoother contour.
    """
    timing = _timing(message, hop, len(f0))
    if not (f0 > 0).any():
        f0 = torch.full_like(f0, RESTING_PITCH)
    track = PitchTrack(f0, timing, SHAPE_STEPS)
    return tuple(_quantize(track, group) for group in track.accent_groups(epsilon))


def accent_contour(message: Message, hop: int) -> Tensor:
    """The continuous ``(T,)`` contour, in Hz, of a message whose pitch is accents."""
    if isinstance(message.pitch, Knots):
        raise VlbrError("the message's pitch is knots, not accents")
    frames = frame_count(message.samples, hop)
    timing = _timing(message, hop, frames)
    edges = [0, *accumulate(accent.syllables for accent in message.pitch)]
    groups = [range(start, stop) for start, stop in pairwise(edges)]
    if edges[-1] != len(timing.spans) or not all(groups):
        raise VlbrError("the accent groups do not cover the message's syllables")
    if not groups:
        return torch.full((frames,), RESTING_PITCH)
    events = [_dequantize(accent) for accent in message.pitch]
    return timing.render(groups, events).clamp(PITCH_BASE, _HIGHEST)


def _timing(message: Message, hop: int, frames: int) -> Timing:
    phone_set = message.sizes.phone_set
    return Timing.of(message.phones, message.durations, message.hop, hop, frames, phone_set)


def _quantize(track: PitchTrack, group: range) -> Accent:
    """Round the amplitude first, so that the start can make up for it."""
    event, _ = track.fit(group)
    amplitude = min(round(event.amplitude / _CENT / AMPLITUDE_STEP), PITCH_RANGE // AMPLITUDE_STEP)
    event = event._replace(amplitude=amplitude * AMPLITUDE_STEP * _CENT)
    if not amplitude:
        event = event._replace(tilt=-1.0, peak=0.0)  # a level event has no shape worth any bits
    start = round((track.best_start(group, event) - math.log(PITCH_BASE)) / _CENT / START_STEP)
    return Accent(
        syllables=len(group),
        start=min(max(start, 0), PITCH_RANGE // START_STEP),
        amplitude=amplitude,
        tilt=round((event.tilt + 1) / 2 * SHAPE_STEPS),
        peak=round(event.peak * SHAPE_STEPS),
    )


def _dequantize(accent: Accent) -> Event:
    return Event(
        start=math.log(PITCH_BASE) + accent.start * START_STEP * _CENT,
        amplitude=accent.amplitude * AMPLITUDE_STEP * _CENT,
        tilt=2 * min(accent.tilt / SHAPE_STEPS, 1) - 1,
        peak=min(accent.peak / SHAPE_STEPS, 1),
    )
