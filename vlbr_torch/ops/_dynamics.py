"""The arguments of MLPG, in the form that all its solvers take."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussians(NamedTuple):
    """A batch of Gaussians over D static values and W dynamic windows of them."""

    mean: Tensor  # (B, T, (1 + W) * D)
    variance: Tensor  # the same
    lengths: Tensor | None  # (B,)
    mask: Tensor | None  # (B, T)
    taps: Sequence[float]  # the windows, end to end
    reaches: Sequence[int]  # (W,) frames that each window reaches to either side

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(B, T, D)``."""
        batch, count, width = self.mean.shape
        return batch, count, width // (1 + len(self.reaches))

    @property
    def reach(self) -> int:
        """R: the furthest reach, and at least 1."""
        return max(self.reaches, default=1)

    def windows(self) -> list[Sequence[float]]:
        """The taps of each window."""
        taps = iter(self.taps)
        return [[next(taps) for _ in range(2 * reach + 1)] for reach in self.reaches]

    def fits_kernels(self) -> bool:
        """The kernels take up to two windows, of up to five taps."""
        return len(self.reaches) <= 2 and self.reach <= 2

    def tables(self) -> tuple[Tensor, Tensor]:
        """For a kernel: ``(2, 2R + 1)`` taps, centred and in float64, and the ``(W,)`` reaches."""
        return _tables(tuple(map(tuple, self.windows())), self.reach, self.mean.device)


@lru_cache(maxsize=16)
def _tables(
    windows: tuple[tuple[float, ...], ...], reach: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    reaches = [len(window) // 2 for window in windows]
    taps = torch.zeros(2, 2 * reach + 1, dtype=torch.float64, device="cpu")
    for row, window, own in zip(taps, windows, reaches, strict=False):
        row[reach - own : reach + own + 1] = row.new_tensor(window)
    return taps.to(device), torch.tensor(reaches, dtype=torch.long, device=device)
