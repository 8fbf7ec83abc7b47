"""Audio that arrives in any chunks, cut into the same overlapping windows every time."""

from typing import NamedTuple

import torch
from torch import Tensor

#: Samples of the past that analysis can depend on: the recogniser's peak level and its blocks.
CONTEXT = 25_600


class Window(NamedTuple):
    """``samples[start:end]`` is to be coded now; the rest is context on either side."""

    samples: Tensor
    start: int
    end: int


class Windower:
    """Yields a window for each ``block`` samples, once ``look_ahead`` more have come."""

    def __init__(self, block: int, look_ahead: int) -> None:
        self.block, self.look_ahead = block, look_ahead
        self._chunks: list[Tensor] = []
        self._held = 0
        self._start = 0

    def push(self, samples: Tensor) -> list[Window]:
        """The windows that these ``(N,)`` samples complete."""
        self._chunks.append(samples)
        self._held += len(samples)
        windows = []
        while self._held >= self._start + self.block + self.look_ahead:
            windows.append(self._take())
        return windows

    def flush(self) -> list[Window]:
        """The windows for all that is left. The last can be short."""
        windows = []
        while self._held > self._start:
            windows.append(self._take())
        return windows

    def _take(self) -> Window:
        held = torch.cat(self._chunks) if len(self._chunks) > 1 else self._chunks[0]
        end = min(self._start + self.block, self._held)
        window = Window(held[: end + self.look_ahead], self._start, end)
        spent = max(0, end - CONTEXT)
        self._chunks, self._held, self._start = [held[spent:]], self._held - spent, end - spent
        return window
