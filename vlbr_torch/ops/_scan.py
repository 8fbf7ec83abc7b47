"""The recursion that every HMM operation shares, a frame at a time or in chunks."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from vlbr_torch.ops._batch import frames_at

#: Stands in for log 0. With ``-inf``, a sum over impossible paths would have a NaN gradient.
IMPOSSIBLE = -1e30

#: The most values that the chunked form may hold at once when nobody asked for it by name.
_CHUNKED_BUDGET = 2**27

Method = Literal["sequential", "chunked"] | None


class Semiring(NamedTuple):
    """How the scores of alternative paths combine: two tensors, or along an axis."""

    pair: Callable[[Tensor, Tensor], Tensor]
    along: Callable[[Tensor, int], Tensor]


def log_add(a: Tensor, b: Tensor) -> Tensor:
    """``torch.logaddexp`` for finite scores, and on a CPU several times as fast."""
    return torch.maximum(a, b).sub_((a - b).abs_().sigmoid_().log())


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """``torch.logsumexp`` for finite scores, avoiding the slow path of an underflowing ``exp``."""
    peak = scores.detach().amax(dim, keepdim=True)
    return (scores - peak).clamp_min_(-80).exp_().sum(dim).log().add_(peak.squeeze(dim))


SUM = Semiring(log_add, log_sum)
MAX = Semiring(torch.maximum, torch.amax)


def finite(scores: Tensor) -> Tensor:
    """Log-probabilities with ``-inf`` raised to ``IMPOSSIBLE``."""
    return scores.clamp(min=IMPOSSIBLE)


def restore_infinity(scores: Tensor) -> Tensor:
    """Totals with ``-inf`` back in place, and no gradient, where no path exists."""
    return scores.masked_fill(scores < IMPOSSIBLE / 2, -math.inf)


def nan_where(undefined: Tensor, scores: Tensor) -> Tensor:
    """Totals with NaN, as their value and their gradient, where they are ``undefined``."""
    return scores * torch.ones_like(scores).masked_fill_(undefined, math.nan)


def gumbel_noise(like: Tensor, *shape: int) -> Tensor:
    """Add this to log scores, and the best of them is a draw from their softmax."""
    uniform = torch.rand(shape, dtype=like.dtype, device=like.device)
    return -(-uniform.clamp(min=torch.finfo(like.dtype).tiny).log()).log()


def check_method(method: Method) -> None:
    """Refuse an unknown method."""
    if method not in (None, "sequential", "chunked"):
        raise ValueError(f"method must be 'sequential' or 'chunked', got {method!r}")


def is_chunked(method: Method, device: torch.device, values: int) -> bool:
    """Whether to spend arithmetic on ``values`` numbers at once to save operator calls."""
    if method is None:
        return device.type != "cpu" and values <= _CHUNKED_BUDGET
    return method == "chunked"


def chunk_size(frames: int) -> int:
    """The frames in a chunk that make the fewest operator calls."""
    return max(4, math.isqrt(frames // 2))


def _rescale(scores: Tensor) -> tuple[Tensor, Tensor]:
    peak = scores.detach().amax(-1, keepdim=True)
    return scores - peak, peak


def scan(
    step: Callable[[Tensor], Tensor],
    first: Tensor,
    emission: Tensor,
    semiring: Semiring,
    *,
    chunked: bool = False,
    reach: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Run ``scores[t] = step(scores[t - 1]) + emission[t]``.

    Each frame's best score is moved into an offset, so float32 lasts for any length.

    Args:
        step: Takes ``(..., B, N)`` scores through one transition.
        first: ``(B, N)`` scores of arriving at frame 0.
        emission: ``(B, T, N)``, finite.
        semiring: The one that ``step`` uses.
        chunked: Whether to take `chunk_size` frames at once, for about √T operator calls.
        reach: The furthest that a step moves up the states, if it never moves down.

    Returns:
        ``(B, T, N)`` scores whose best is 0 in each frame, and the ``(B, T)`` offsets taken off.
    """
    count = emission.shape[1]
    chunk = chunk_size(count)
    if not chunked or count <= chunk:
        return _scan_frames(step, first, emission)
    chunks = -(-count // chunk)
    padded = torch.nn.functional.pad(emission, (0, 0, 0, chunks * chunk - count))
    pieces = padded.unflatten(1, (chunks, chunk)).transpose(0, 1)

    # Carry every start state through every chunk in parallel. In a chain, start states further
    # apart than a chunk's reach never meet, so they share a row.
    size = emission.shape[-1]
    width = size if reach is None else min(size, reach * chunk + 1)
    state = torch.arange(size, device=emission.device)
    row = state[:width, None]
    source = row.expand(-1, size) if width == size else (state - (state - row) % width)
    transfer = torch.zeros_like(source, dtype=emission.dtype)
    transfer = transfer.masked_fill(source != state, IMPOSSIBLE)[:, None, None]
    peaks = pieces.detach().amax(-1, keepdim=True)
    for frame in (pieces - peaks)[:-1].unbind(2):
        transfer = step(transfer + frame)

    # Hop from chunk to chunk, then fill in the frames of all chunks in parallel.
    starts, lifts, source = [first], [], source.clamp(min=0)
    for matrix in transfer.unbind(1):
        start, lift = _rescale(semiring.along(starts[-1][:, source].transpose(0, 1) + matrix, 0))
        starts.append(start)
        lifts.append(lift)
    scores, offsets = _scan_frames(step, torch.stack(starts), pieces)
    # A chunk's first offset also makes up the difference between the two ways of reaching it.
    owed = torch.stack(lifts) + (peaks[:-1, ..., 0] - offsets[:-1]).sum(-1, keepdim=True)
    offsets = offsets + torch.nn.functional.pad(owed, (0, chunk - 1, 0, 0, 1, 0))
    scores, offsets = (x.transpose(0, 1).flatten(1, 2)[:, :count] for x in (scores, offsets))
    return scores, offsets


def _scan_frames(
    step: Callable[[Tensor], Tensor], first: Tensor, emission: Tensor
) -> tuple[Tensor, Tensor]:
    rows: list[Tensor] = []
    peaks = []
    for frame in emission.unbind(-2):
        scores, peak = _rescale((step(rows[-1]) if rows else first) + frame)
        rows.append(scores)
        peaks.append(peak)
    return torch.stack(rows, -2), torch.cat(peaks, -1)


def at_last_frame(scores: Tensor, lengths: Tensor) -> Tensor:
    """``(B, N)``: each utterance's last frame of ``(B, T, N)``."""
    return frames_at(scores, (lengths[:, None] - 1).clamp(min=0))[:, 0]


def reverse_time(x: Tensor, lengths: Tensor) -> Tensor:
    """Reverse each utterance of ``(B, T, N)`` within its own length."""
    time = torch.arange(x.shape[1], device=x.device)
    return frames_at(x, (lengths[:, None] - 1 - time) % x.shape[1])
