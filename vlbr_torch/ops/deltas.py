"""Dynamic features."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.ops._batch import as_number, check_axes, frames_at, length_mask, resolve_lengths

#: Each window has an odd number of taps, from three up. The middle one weighs the frame itself.
Windows = Sequence[Sequence[float]]

#: The delta and delta-delta windows of HTS. The static window is implied.
HTS_WINDOWS: Windows = ((-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))


def checked_windows(windows: Windows) -> Windows:
    """The windows as plain numbers, whatever sequence or tensor holds them."""
    try:
        taps = [list(window) for window in windows]
    except TypeError:
        raise ValueError("windows must be a sequence of windows, each a sequence of taps") from None
    if any(len(window) < 3 or len(window) % 2 == 0 for window in taps):
        raise ValueError(f"windows must have 3, 5 or another odd number of taps, got {windows}")
    return [[as_number("each tap of windows", tap) for tap in window] for window in taps]


def apply_window(window: Sequence[float], x: Tensor, dim: int) -> Tensor:
    """The weighted sums along ``dim``, wherever the whole window fits."""
    count = x.shape[dim] - len(window) + 1
    total = x.narrow(dim, 0, count) * window[0]
    for offset, weight in enumerate(window[1:], 1):
        if weight:
            total.add_(x.narrow(dim, offset, count), alpha=weight)
    return total


def deltas(x: Tensor, lengths: Tensor | None = None, *, windows: Windows = HTS_WINDOWS) -> Tensor:
    """Append deltas and delta-deltas: ``(B, T, D)`` to ``(B, T, 3D)``.

    These are equations 3 and 4 of Tokuda et al. (1998). An utterance's first and last frames are
    repeated beyond its ends. Padding comes out as zero.

    >>> deltas(torch.tensor([[[0.0], [1.0], [4.0]]]))[0, 1]
    tensor([1., 2., 2.])
    """
    check_axes("x", x, "B, T, D")
    count, lengths, windows = x.shape[1], resolve_lengths(lengths, x), checked_windows(windows)
    if count == 0:
        return x.repeat(1, 1, 1 + len(windows))
    reach = max([0, *(len(window) // 2 for window in windows)])
    index = torch.arange(-reach, count + reach, device=x.device)
    extended = frames_at(x, index.minimum(lengths[:, None] - 1).clamp(min=0))
    parts = [x]
    for window in windows:
        under = extended.narrow(1, reach - len(window) // 2, count + len(window) - 1)
        parts.append(apply_window(window, under, 1))
    result = torch.cat(parts, -1)
    return result.where(length_mask(lengths, count)[..., None], 0)
