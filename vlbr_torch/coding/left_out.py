"""Telling a sender whose sound was all left out, because none of it was speech."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from vlbr_torch.message import Message
from vlbr_torch.ops.devices import move_together
from vlbr_torch.phonetics.phones import PAUSE

log = logging.getLogger(__name__)

#: A recording whose peak is lower, at -50 dB, is silence to its sender too.
_AUDIBLE = 0.003

_names: ContextVar[Sequence[object]] = ContextVar("names", default=())


@contextmanager
def recordings_named(*names: object) -> Iterator[None]:
    """Have the warnings in the block call a list's recordings by these names."""
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)


def peak_of(waveform: Tensor) -> float:
    """The largest magnitude of ``(N,)`` samples."""
    return float(waveform.abs().max()) if len(waveform) else 0.0


def spoken_phones(message: Message) -> int:
    """How many of a message's phones are not the pause."""
    return sum(phone != PAUSE for phone in message.phones)


def warn_of_speechless(waveforms: Sequence[Tensor], messages: Sequence[Message]) -> None:
    """`warn_left_out` for each recording whose message has no speech."""
    positions = [index for index, message in enumerate(messages) if not spoken_phones(message)]
    peaks = [torch.linalg.vector_norm(waveforms[index].detach(), torch.inf) for index in positions]
    for position, peak in zip(positions, move_together(peaks, torch.device("cpu")), strict=True):
        warn_left_out(float(peak), position)


def warn_left_out(peak: float, position: int = 0) -> None:
    """For a recording with this peak that was sent without speech: warn, if it was audible."""
    if peak > _AUDIBLE:
        names = _names.get()
        name = names[position] if position < len(names) else f"recording {position + 1}"
        log.warning("%s: no speech was found in it, so it is sent as a pause", name)
