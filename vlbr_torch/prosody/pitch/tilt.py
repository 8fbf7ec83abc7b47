"""Taylor's Tilt model: a pitch movement as a parabolic rise and then a parabolic fall.

An event fills the stretch that it describes, so its duration is no parameter. ``tilt`` shares the
amplitude between rise and fall, and ``peak`` shares the time. Taylor's single shape parameter is
the mean of the two shares, and his synthesis is the case ``peak == (1 + tilt) / 2``.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor


class Event(NamedTuple):
    """One rise and fall, in the unit of the contour that it was fitted to.

    Attributes:
        start: The contour's value where the event begins.
        amplitude: Size of the rise plus size of the fall, never negative.
        tilt: Rise minus fall over ``amplitude``: 1 only rises, -1 only falls.
        peak: The share of the duration that the rise takes, from 0 to 1.
    """

    start: float
    amplitude: float
    tilt: float
    peak: float


def synthesize(event: Event, frames: int) -> Tensor:
    """The event's contour, ``(frames,)``."""
    unit = _unit_events(torch.tensor([event.tilt]), torch.tensor([event.peak]), frames)[0]
    return event.start + event.amplitude * unit


def analyze(values: Tensor, weights: Tensor, steps: int = 20) -> tuple[Event, float]:
    """The event closest to ``values (T,)``, and its sum of squared errors under ``weights (T,)``.

    Tilt and peak are searched, each over ``steps`` equal steps. Start and amplitude follow from
    them by weighted least squares.
    """
    tilts, peaks, shapes = _candidates(len(values), steps)
    total = weights.sum()
    mean, shape_means = values @ weights / total, shapes @ weights / total
    centred, centred_shapes = values - mean, shapes - shape_means[:, None]
    overlap = (centred_shapes @ (centred * weights)).clamp_min(0)
    amplitudes = overlap / (centred_shapes.square() @ weights + _RIDGE * total)
    best = int((amplitudes * overlap).argmax())
    amplitude = amplitudes[best]
    error = (centred - amplitude * centred_shapes[best]).square() @ weights
    start = mean - amplitude * shape_means[best]
    event = Event(float(start), float(amplitude), float(tilts[best]), float(peaks[best]))
    return event, float(error)


def render(events: Sequence[Event], spans: Sequence[range], frames: int) -> Tensor:
    """A ``(frames,)`` contour: each event over its span of frames, and straight lines between."""
    values, known = torch.zeros(frames), torch.zeros(frames, dtype=torch.bool)
    for event, span in zip(events, spans, strict=True):
        values[span.start : span.stop] = synthesize(event, len(span))
        known[span.start : span.stop] = True
    return connect(values, known)


def connect(values: Tensor, known: Tensor) -> Tensor:
    """Join the ``known (T,)`` ones of ``values (T,)`` by straight lines, and hold both ends."""
    anchors = known.nonzero()[:, 0]
    if not len(anchors):
        return values
    times = torch.arange(len(values))
    after = anchors[torch.searchsorted(anchors, times).clamp_max(len(anchors) - 1)]
    before = anchors[(torch.searchsorted(anchors, times, right=True) - 1).clamp_min(0)]
    share = ((times - before) / (after - before).clamp_min(1)).clamp(0, 1)
    return torch.lerp(values[before], values[after], share.to(values.dtype))


#: Keeps a shape that hardly moves where there is weight from taking a huge amplitude.
_RIDGE = 1e-3


@lru_cache(maxsize=256)
def _candidates(frames: int, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Tilts ``(K,)``, peaks ``(K,)`` and contours ``(K, frames)`` of the shapes that never jump."""
    grid = torch.linspace(0, 1, steps + 1)
    rises, peaks = torch.cartesian_prod(grid, grid).unbind(-1)
    continuous = ((peaks > 0) | (rises == 0)) & ((peaks < 1) | (rises == 1))
    tilts, peaks = 2 * rises[continuous] - 1, peaks[continuous]
    return tilts, peaks, _unit_events(tilts, peaks, frames)


def _unit_events(tilts: Tensor, peaks: Tensor, frames: int) -> Tensor:
    """Contours ``(K, frames)`` of events that start at 0 and have amplitude 1."""
    time = (torch.arange(frames) + 0.5) / frames
    tilts, peaks = tilts[:, None], peaks[:, None]
    rise = _ease(time / peaks.clamp_min(1e-6))
    fall = _ease((time - peaks) / (1 - peaks).clamp_min(1e-6))
    return (1 + tilts) / 2 * rise - (1 - tilts) / 2 * fall


def _ease(progress: Tensor) -> Tensor:
    """Two half parabolas that lead from 0 to 1, level at both ends."""
    progress = progress.clamp(0, 1)
    return torch.where(progress < 0.5, 2 * progress**2, 1 - 2 * (1 - progress) ** 2)
