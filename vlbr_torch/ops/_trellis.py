"""The one graph of states behind chains, phone loops and ergodic HMMs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import length_mask
from vlbr_torch.ops._scan import IMPOSSIBLE, finite


class Trellis(NamedTuple):
    """A batch of HMMs with S states, and the scores of their frames.

    There are two kinds of arc. Each of the A bands has an arc into every state, from the state
    ``spans[a]`` before it. The bigram divides the states into P phones, and has an arc from each
    phone's last state to each phone's first. Beside a bigram there are no skips, and no band leads
    from one phone to another. So no two arcs that are allowed join the same states.

    A tensor ``(..., E)`` over the arcs holds the ``(A, S)`` bands, and then the ``(P, P)`` bigram.
    What lies in padding, or on an arc from before the first state, is never read.
    """

    emission: Tensor  # (B, T, S)
    arcs: Tensor  # (B, E)
    initial: Tensor  # (B, S)
    final: Tensor  # (B, S)
    lengths: Tensor  # (B,) frames
    states: Tensor  # (B,)
    spans: Sequence[int]  # rising from 0
    phones: int  # P, or 0 without a bigram

    @property
    def size(self) -> int:
        """S."""
        return self.emission.shape[2]

    @property
    def phone_size(self) -> int:
        """The states in a phone, or 0 without a bigram."""
        return self.size // self.phones if self.phones else 0

    def split(self, arcs: Tensor) -> tuple[Tensor, Tensor]:
        """``(..., E)`` as the ``(..., A, S)`` bands and the ``(..., P, P)`` bigram."""
        count = len(self.spans) * self.size
        bands = arcs[..., :count].unflatten(-1, (len(self.spans), self.size))
        return bands, arcs[..., count:].unflatten(-1, (self.phones, self.phones))

    def entries(self, x: Tensor) -> Tensor:
        """``(..., S)`` at each phone's first state."""
        return x[..., :: self.phone_size]

    def exits(self, x: Tensor) -> Tensor:
        """``(..., S)`` at each phone's last state."""
        return x[..., self.phone_size - 1 :: self.phone_size]

    def spread(self, x: Tensor, place: int, fill: float = 0.0) -> Tensor:
        """``(..., P)`` as ``(..., S)``, with each value in the state at ``place`` in its phone."""
        return pad(x[..., None], (place, self.phone_size - 1 - place), value=fill).flatten(-2)

    def at_sources(self, x: Tensor, fill: float = 0.0) -> Tensor:
        """``(..., S)`` to ``(..., E)``: the value at the state that each arc leaves."""
        parts = [shifted(x, span, fill) for span in self.spans]
        if self.phones:
            parts.append(self.exits(x).repeat_interleave(self.phones, -1))
        return torch.cat(parts, -1)

    def at_targets(self, x: Tensor) -> Tensor:
        """``(..., S)`` to ``(..., E)``: the value at the state that each arc enters."""
        bigram = [self.entries(x).tile(self.phones)] if self.phones else []
        return torch.cat([x] * len(self.spans) + bigram, -1)

    def sum_into(self, arcs: Tensor) -> Tensor:
        """``(..., E)`` to ``(..., S)``: the sum over the arcs that enter each state."""
        bands, bigram = self.split(arcs)
        return bands.sum(-2) + self.spread(bigram.sum(-2), 0) if self.phones else bands.sum(-2)

    def sum_out_of(self, arcs: Tensor) -> Tensor:
        """``(..., E)`` to ``(..., S)``: the sum over the arcs that leave each state."""
        bands, bigram = self.split(arcs)
        total, *moves = bands.unbind(-2)
        for span, band in zip(self.spans[1:], moves, strict=True):
            total = total + pad(band, (0, span))[..., span:]
        return total + self.spread(bigram.sum(-1), self.phone_size - 1) if self.phones else total

    def arcs_on(self, path: Tensor) -> Tensor:
        """``(B, T - 1)``: the place among the E arcs of each step of a ``(B, T)`` path."""
        source, target = path[:, :-1], path[:, 1:]
        move, index = target - source, target
        for span in self.spans[1:]:
            index = index.add(move >= span, alpha=self.size)
        if not self.phones:
            return index
        phone = path // self.phone_size
        crossing = phone[:, 1:].add(phone[:, :-1], alpha=self.phones) + len(self.spans) * self.size
        return crossing.where((move != 0) & (target % self.phone_size == 0), index)

    def cells(self) -> Tensor:
        """``(B, T, S)``, false in padding."""
        inside = length_mask(self.lengths, self.emission.shape[1])
        return inside[..., None] & length_mask(self.states, self.size)[:, None]

    def with_finite_transitions(self) -> "Trellis":
        """With ``IMPOSSIBLE`` for every arc, start and end that is forbidden or is padding."""
        exists = length_mask(self.states.where(self.lengths > 0, 0), self.size)
        allowed = self.at_sources(exists, False) & self.at_targets(exists)
        return self._replace(
            arcs=finite(self.arcs.where(allowed, IMPOSSIBLE)),
            initial=finite(self.initial.where(exists, IMPOSSIBLE)),
            final=finite(self.final.where(exists, IMPOSSIBLE)),
        )

    def with_finite_scores(self) -> "Trellis":
        """As `with_finite_transitions`, and with emissions that are zero in padding."""
        emission = finite(self.emission.where(self.cells(), 0))
        return self.with_finite_transitions()._replace(emission=emission)

    def is_undefined(self) -> Tensor:
        """``(B,)``: whether an utterance has a score of NaN or ``+inf``, padding included."""
        peaks = [scores.flatten(1).amax(1) for scores in self[:4]]  # type: ignore[attr-defined]
        return ~(torch.stack(peaks) < math.inf).all(0)


def shifted(x: Tensor, span: int, fill: float = IMPOSSIBLE) -> Tensor:
    """Move ``(..., S)`` values ``span`` states up."""
    return pad(x, (span, 0), value=fill)[..., : x.shape[-1]] if span else x
