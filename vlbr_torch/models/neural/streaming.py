"""What the networks keep between the pieces of a call, so that no row is computed twice."""

from collections.abc import Hashable

import torch
from torch import Tensor
from torch.nn import functional


class Memory:
    """Rows ``(B, R, ...)`` that each user, known by its key, has left for the next piece.

    A whole recording is a call of one piece, with a new memory.

    Attributes:
        last: Whether the piece now being computed ends the call.
    """

    def __init__(self, last: bool = True) -> None:
        self.last = last
        self._kept: dict[Hashable, Tensor] = {}

    def with_past(self, key: Hashable, x: Tensor, rows: int, fill: float = 0.0) -> Tensor:
        """``x`` after the ``rows`` rows that came before it, or after ``fill`` at the start."""
        if key in self._kept:
            x = torch.cat([self._kept[key], x], 1)
        else:
            x = functional.pad(x, (0, 0) * (x.dim() - 2) + (rows, 0), value=fill)
        self._kept[key] = x[:, x.shape[1] - rows :]
        return x

    def with_future(self, key: Hashable, x: Tensor, rows: int) -> Tensor:
        """Each row beside the ``rows`` after it: ``(B, R, D)`` gives ``(B, R', (rows + 1) * D)``.

        A row waits until those have come, or until the last piece, beyond which they are zeros.
        """
        x = torch.cat([self._kept[key], x], 1) if key in self._kept else x
        x = functional.pad(x, (0, 0, 0, rows * self.last))
        ready = max(0, x.shape[1] - rows)
        self._kept[key] = x[:, ready:]
        return torch.cat([x[:, first : first + ready] for first in range(rows + 1)], 2)

    def queued(self, key: Hashable, x: Tensor, count: int) -> Tensor:
        """The ``count`` oldest rows not yet taken, after adding those of ``x``."""
        x = torch.cat([self._kept[key], x], 1) if key in self._kept else x
        self._kept[key] = x[:, count:]
        return x[:, :count]
