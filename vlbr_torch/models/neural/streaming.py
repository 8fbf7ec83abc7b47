"""What the networks keep between the chunks of a call, so that no frame is computed twice."""

from collections import Counter
from collections.abc import Hashable

import torch
from torch import Tensor
from torch.nn import functional


class StreamingState:
    """The frames ``(B, T, ...)`` that each layer, known by a key, has left for the next chunk.

    The networks keep nothing themselves, so any number of calls can share them. A whole recording
    is a call of one chunk, with a new state.

    Attributes:
        is_last: Whether the chunk now being computed ends the call.
        kept: The frames, by key.
    """

    def __init__(self, is_last: bool = True) -> None:
        self.is_last = is_last
        self.kept: dict[Hashable, Tensor] = {}
        self._positions: Counter[Hashable] = Counter()

    def advance(self, key: Hashable, count: int) -> int:
        """How many frames came before the ``count`` of this chunk."""
        self._positions[key] += count
        return self._positions[key] - count

    def with_past(self, key: Hashable, x: Tensor, count: int, fill: float = 0.0) -> Tensor:
        """``x`` after the ``count`` frames that came before it, or after ``fill`` at the start."""
        if key in self.kept:
            x = self._after_kept(key, x)
        else:
            x = functional.pad(x, (0, 0) * (x.dim() - 2) + (count, 0), value=fill)
        self.kept[key] = x[:, x.shape[1] - count :]
        return x

    def with_future(self, key: Hashable, x: Tensor, count: int) -> Tensor:
        """Each frame beside the ``count`` after it: ``(B, T, D)`` to ``(B, T', (count + 1) * D)``.

        A frame waits until those have come, or until the last chunk, beyond which they are zeros.
        """
        x = self._after_kept(key, x)
        if self.is_last:
            x = functional.pad(x, (0, 0, 0, count))
        ready = max(0, x.shape[1] - count)
        self.kept[key] = x[:, ready:]
        return torch.cat([x[:, first : first + ready] for first in range(count + 1)], 2)

    def queued(self, key: Hashable, x: Tensor, count: int) -> Tensor:
        """The ``count`` oldest frames not yet taken, after adding those of ``x``."""
        x = self._after_kept(key, x)
        self.kept[key] = x[:, count:]
        return x[:, :count]

    def with_cache(self, key: Hashable, x: Tensor, settled: int, limit: int) -> Tensor:
        """``x`` after up to ``limit`` earlier frames, as attention needs it.

        Only the first ``settled`` frames of ``x`` are kept. The others will be computed again.
        """
        joined = self._after_kept(key, x)
        end = joined.shape[1] - x.shape[1] + settled
        self.kept[key] = joined[:, max(0, end - limit) : end]
        return joined

    def _after_kept(self, key: Hashable, x: Tensor) -> Tensor:
        return torch.cat([self.kept[key], x], 1) if key in self.kept else x
