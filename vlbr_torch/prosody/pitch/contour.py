"""Between F0 tracks and a message's pitch and voicing layers."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Knots, Message, Sizes
from vlbr_torch.ops.devices import upload
from vlbr_torch.phonetics.alignment import Alignment, frame_phones
from vlbr_torch.phonetics.phones import PhoneSet
from vlbr_torch.prosody.pitch.accents import LEAN_EPSILON, accent_contour, fit_accents
from vlbr_torch.prosody.pitch.knots import draw_knots, fit_knots, to_hertz

_FINE_HOP = 160


def contour(message: Message, hop: int) -> Tensor:
    """The message's F0 in Hz, voiced or not: ``(frame_count(samples, hop),)``."""
    if not isinstance(message.pitch, Knots):
        return accent_contour(message, hop)
    return to_hertz(draw_knots(message.pitch, message.samples, hop, message.sizes))


def in_voiced_phones(
    features: Features, alignments: Sequence[Alignment], phone_set: PhoneSet
) -> Features:
    """A batch of features, without the stray F0 in pauses and voiceless phones."""
    phones = frame_phones(alignments, features.hop, features.f0.shape[1])
    voiced = torch.tensor(phone_set.voiced)[phones]
    return replace(features, f0=features.f0 * upload(voiced, features.f0.device))


def voicing_runs(f0: Tensor) -> tuple[int, ...]:
    """The voicing layer for F0 ``(T,)`` at the message's own hop."""
    return runs_of((f0 > 0).tolist())


def runs_of(flags: list[bool]) -> tuple[int, ...]:
    """The voicing layer for one flag a frame."""
    runs = tuple(len(list(run)) for _, run in groupby(flags))
    return (0, *runs) if flags[0] else runs


def voiced_frames(message: Message, hop: int) -> Tensor:
    """The voicing layer as ``(frame_count(samples, hop),)`` booleans."""
    runs = torch.tensor(message.voicing)
    flags = (torch.arange(len(runs)) % 2 == 1).repeat_interleave(runs)
    return flags[torch.arange(frame_count(message.samples, hop)) * hop // message.hop]


def as_knots(message: Message, resolution: int | None = None) -> Knots:
    """The message's pitch as knots of this resolution: by default, its own or else the finest."""
    if isinstance(message.pitch, Knots) and resolution in (None, message.pitch.resolution):
        return message.pitch
    resolution = len(message.sizes.pitch_resolutions) - 1 if resolution is None else resolution
    return fit_knots(contour(message, _FINE_HOP), _FINE_HOP, resolution, message.sizes)


def with_sizes(message: Message, sizes: Sizes) -> Message:
    """The message on the grids of another generation of model. It must hold no codes."""
    if message.sizes.phone_set != sizes.phone_set:
        raise VlbrError("the message's phones are of another set than the model's")
    if message.has_codes:
        raise VlbrError(
            f"the message's codes belong to another model, of generation {message.generation}: "
            "use that one, or leave out the detail and the voices"
        )
    pitch = message.pitch
    if isinstance(pitch, Knots) and sizes.pitch_resolutions != message.sizes.pitch_resolutions:
        finest = len(sizes.pitch_resolutions) - 1
        pitch = fit_knots(contour(message, _FINE_HOP), _FINE_HOP, finest, sizes)
    starts = {
        voice.start * message.sizes.detail_hop // sizes.detail_hop: voice
        for voice in message.voices
    }
    voices = tuple(voice._replace(start=start) for start, voice in starts.items())
    return replace(message, pitch=pitch, voices=voices, sizes=sizes)


def with_accents(message: Message, epsilon: float = LEAN_EPSILON) -> Message:
    """The message with its pitch coded as accents. See `fit_accents` for ``epsilon``."""
    return replace(
        message, pitch=fit_accents(contour(message, _FINE_HOP), _FINE_HOP, message, epsilon)
    )
