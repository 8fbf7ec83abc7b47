"""Sample and frame arithmetic.

Frame ``t`` stands for samples ``t * hop`` up to ``(t + 1) * hop``. Its analysis window is centred
on the first of them.
"""

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError

SAMPLE_RATE = 16_000
#: The longest recording, in samples: four hours.
MAX_SAMPLES = 4 * 3600 * SAMPLE_RATE

_CACHED_SAMPLES = 1 << 18


def frame_count(samples: int, hop: int) -> int:
    """Number of frames that cover ``samples`` samples."""
    return -(-samples // hop)


def frames(waveform: Tensor, size: int, hop: int) -> Tensor:
    """Cut ``(..., N)`` into ``(..., frame_count(N, hop), size)``, with zeros beyond the ends."""
    padded = torch.nn.functional.pad(waveform, (size // 2, size - size // 2))
    return padded.unfold(-1, size, hop)[..., : frame_count(waveform.shape[-1], hop), :]


def cache_blocks(segments: Tensor) -> tuple[Tensor, ...]:
    """``(..., T, size)`` frames in runs of time that fit a CPU's cache. A device takes them all."""
    count = segments.shape[-2]
    if segments.is_cpu:
        count = _CACHED_SAMPLES * count // max(1, segments.numel())
    return segments.split(max(1, count), -2)


def rescale_durations(durations: list[int], hop: int, new_hop: int, total: int) -> list[int]:
    """Express durations in frames of ``new_hop`` samples, so that they add up to ``total``.

    Boundaries are rounded and then subtracted, so no frame is lost. A result can be zero.
    """
    result, start, elapsed = [], 0, 0
    for duration in durations:
        elapsed += duration * hop
        end = min(total, (elapsed + new_hop // 2) // new_hop)
        result.append(end - start)
        start = end
    if result:
        result[-1] += total - start
    return result


def running_max(values: Tensor, span: int) -> Tensor:
    """The largest of each frame of ``(..., T)`` and the ``span - 1`` frames before it."""
    padded = torch.nn.functional.pad(values, (span - 1, 0), value=-torch.inf)
    return padded.unfold(-1, span, 1).amax(-1)


def check_duration(seconds: float) -> None:
    """Refuse a recording that is too long for one stream."""
    if seconds > MAX_SAMPLES / SAMPLE_RATE:
        raise VlbrError("lasts over four hours; split it")
