"""Dynamic features."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from vlbr_torch.ops._batch import as_number, check_axes, frames_at, length_mask, resolve_lengths

#: Each window weighs the frame before, the frame itself and the frame after.
Windows = Sequence[tuple[float, float, float]]

#: The delta and delta-delta windows of HTS. The static window is implied.
HTS_WINDOWS: Windows = ((-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))


def checked_windows(windows: Windows) -> Windows:
    """The windows as plain numbers, whatever sequence or tensor holds them."""
    try:
        triples = [(before, at, after) for before, at, after in windows]
    except (TypeError, ValueError):
        raise ValueError("windows must be a sequence of windows with three taps each") from None
    number = partial(as_number, "each tap of windows")
    return [(number(before), number(at), number(after)) for before, at, after in triples]


def apply_window(window: tuple[float, float, float], neighbours: Sequence[Tensor]) -> Tensor:
    """The weighted sum of three tensors: the frames before, at and after each time."""
    total = neighbours[0] * window[0]
    for weight, frames in zip(window[1:], neighbours[1:], strict=True):
        if weight:
            total.add_(frames, alpha=weight)
    return total


def deltas(x: Tensor, lengths: Tensor | None = None, *, windows: Windows = HTS_WINDOWS) -> Tensor:
    """Append deltas and delta-deltas: ``(B, T, D)`` to ``(B, T, 3D)``.

    An utterance's first and last frames are repeated beyond its ends. Padding comes out as zero.

    >>> deltas(torch.tensor([[[0.0], [1.0], [4.0]]]))[0, 1]
    tensor([1., 2., 2.])
    """
    check_axes("x", x, "B, T, D")
    count, lengths, windows = x.shape[1], resolve_lengths(lengths, x), checked_windows(windows)
    if count == 0:
        return x.repeat(1, 1, 1 + len(windows))
    index = torch.arange(-1, count + 1, device=x.device).minimum(lengths[:, None] - 1).clamp(min=0)
    extended = frames_at(x, index)
    neighbours = [extended[:, i : i + count] for i in range(3)]
    result = torch.cat([x, *(apply_window(window, neighbours) for window in windows)], -1)
    return result.masked_fill_(~length_mask(lengths, count)[..., None], 0)
