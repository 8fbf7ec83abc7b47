"""Viterbi and forward-backward for a loop of phones under a bigram."""

from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.ops._batch import (
    check_axes,
    expanded,
    length_mask,
    needs_gradient,
    resolve_lengths,
)
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Method,
    Semiring,
    at_last_frame,
    chunk_size,
    finite,
    is_chunked,
    nan_where,
    restore_infinity,
    reverse_time,
    scan,
)
from vlbr_torch.ops.modes import eager, full_precision
from vlbr_torch.ops.traceback import traceback

#: Phone pairs compared at once when backpointers are recovered.
_PAIRS = 2**22


class _Loop(NamedTuple):
    """Transitions, all finite. States are numbered ``p * K + k``."""

    stay: Tensor  # (P, K)
    within: Tensor  # (P, K - 1): from state k to k + 1
    across: Tensor  # (P, P): from the last state of one phone to the first of another

    def step(self, scores: Tensor, semiring: Semiring) -> Tensor:
        """Take ``(..., P * K)`` scores through one transition."""
        scores = scores.unflatten(-1, self.stay.shape)
        entry = semiring.along(scores[..., -1:] + self.across, -2)
        moved = torch.cat([entry.unsqueeze(-1), scores[..., :-1] + self.within], -1)
        return semiring.pair(scores + self.stay, moved).flatten(-2)

    def predecessors(self, scores: Tensor) -> Tensor:
        """The best state to have come from, given ``(..., P * K)`` scores of the frame before."""
        phones, size = self.stay.shape
        scores = scores.unflatten(-1, (phones, size))
        state = torch.arange(phones * size, device=scores.device).view(phones, size)
        entry, phone = (scores[..., None, :, -1] + self.across.T.contiguous()).max(-1, keepdim=True)
        moved = torch.cat([entry, scores[..., :-1] + self.within], -1)
        source = torch.cat([phone * size + size - 1, state[:, :-1].expand_as(moved[..., 1:])], -1)
        return source.where(moved > scores + self.stay, state).flatten(-2)

    def carried(self, initial: Tensor, emission: Tensor) -> Tensor:
        """``(B, P * K)`` scores in the frame before the first."""
        return finite(expanded("initial", initial, (len(emission), *self.stay.shape))).flatten(1)

    def arrival(self, initial: Tensor | None, emission: Tensor, semiring: Semiring) -> Tensor:
        """``(B, P * K)`` scores of reaching frame 0."""
        if initial is not None:
            return self.step(self.carried(initial, emission), semiring)
        first = torch.full_like(emission[:, 0], IMPOSSIBLE)
        first[:, :: self.stay.shape[1]].fill_(0)
        return first

    def scan(
        self, first: Tensor, emission: Tensor, semiring: Semiring, method: Method
    ) -> tuple[Tensor, Tensor]:
        """Scores and offsets of every frame."""
        values = emission.numel() * self.across.numel()
        if not needs_gradient(first, emission, *self):  # Then only one step is held at a time.
            values //= chunk_size(emission.shape[1])
        chunked = is_chunked(method, emission.device, values)
        return scan(lambda x: self.step(x, semiring), first, emission, semiring, chunked=chunked)


def _prepare(
    emission: Tensor, stay: Tensor, advance: Tensor, bigram: Tensor, lengths: Tensor | None
) -> tuple[_Loop, Tensor, Tensor]:
    check_axes("emission", emission, "B, T > 0, P > 0, K > 0")
    phones, size = emission.shape[2:]
    stay = expanded("stay", stay, (phones, size))
    advance = expanded("advance", advance, (phones, size))
    bigram = expanded("bigram", bigram, (phones, phones))
    lengths = resolve_lengths(lengths, emission)
    inside = length_mask(lengths, emission.shape[1])
    loop = _Loop(finite(stay), finite(advance[:, :-1]), finite(advance[:, -1:] + bigram))
    return loop, finite(emission.flatten(2).where(inside[..., None], 0)), lengths


@eager
@full_precision
def loop_forward_backward(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    bigram: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    *,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """Sum over all paths through a loop of P phones, each a chain of K states.

    Scores are natural logs, and ``-inf`` forbids. A path may end in any state.

    Args:
        emission: ``(B, T, P, K)`` score of each frame in each state.
        stay: ``(P, K)`` score of remaining in a state.
        advance: ``(P, K)`` score of leaving it, for the next state or the next phone.
        bigram: ``(P, P)`` score of the second phone following the first.
        lengths: ``(B,)`` frames in each utterance.
        initial: ``(B, P, K)`` scores in the frame before the first. Without them a path starts in
            the first state of any phone, at no cost.
        method: By default "sequential" on a CPU, and "chunked" elsewhere if memory allows.

    Returns:
        The ``(B,)`` log-likelihood and the ``(B, T, P, K)`` probability of each state in each
        frame, zero in padding. Both are differentiable.
    """
    loop, emission, lengths = _prepare(emission, stay, advance, bigram, lengths)
    inside = length_mask(lengths, emission.shape[1])
    forward, offsets = loop.scan(loop.arrival(initial, emission, SUM), emission, SUM, method)
    total = at_last_frame(forward, lengths).logsumexp(-1).where(lengths > 0, 0)
    total = restore_infinity(total + offsets.where(inside, 0).sum(1))

    # Backward is forward on the loop with time and the order of states reversed.
    mirror = _Loop(loop.stay.flip(0, 1), loop.within.flip(0, 1), loop.across.T.flip(0, 1))
    mirrored = reverse_time(emission, lengths).flip(-1)
    backward, _ = mirror.scan(torch.zeros_like(emission[:, 0]), mirrored, SUM, method)
    occupancy = (forward + reverse_time(backward, lengths).flip(-1) - emission).softmax(-1)
    counted = inside & ~total.isneginf()[:, None]
    return total, occupancy.where(counted[..., None], 0).unflatten(-1, loop.stay.shape)


@eager
@full_precision
@torch.no_grad()
def loop_search(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    bigram: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    *,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """The forward half of :func:`loop_viterbi`, for streams. :func:`traceback` is the other.

    Pass the scores back as ``initial`` with the next frames. With the sequential method, the
    results are the same to the bit however the frames are divided.

    Returns:
        The ``(B, P, K)`` scores in the last frame, less the best of them, and the ``(B, T, P * K)``
        backpointers. Those of frame 0 point into ``initial``.
    """
    loop, emission, lengths = _prepare(emission, stay, advance, bigram, lengths)
    first = loop.arrival(initial, emission, MAX)
    scores, _ = loop.scan(first, emission, MAX, method)
    before = first if initial is None else loop.carried(initial, emission)
    previous = torch.cat([before[:, None], scores[:, :-1]], 1)
    block = max(1, _PAIRS // max(1, len(scores) * loop.across.numel()))
    pointers = torch.cat([loop.predecessors(x) for x in previous.split(block, 1)], 1)
    last = at_last_frame(scores, lengths).where(lengths[:, None] > 0, before)
    return restore_infinity(last).unflatten(-1, loop.stay.shape), pointers


@eager
@full_precision
def loop_viterbi(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    bigram: Tensor,
    lengths: Tensor | None = None,
    initial: Tensor | None = None,
    *,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """The best path through a phone loop. The arguments are those of :func:`loop_forward_backward`.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, T)`` states, numbered ``p * K + k``.
        Padding repeats the last state.
    """
    last, pointers = loop_search(emission, stay, advance, bigram, lengths, initial, method=method)
    path = traceback(pointers, last.flatten(1).argmax(1), lengths, method=method)

    loop, emission, lengths = _prepare(emission, stay, advance, bigram, lengths)
    size = loop.stay.shape[1]
    source, target = path[:, :-1], path[:, 1:]
    staying = loop.stay.flatten()[source].where(source == target, IMPOSSIBLE)
    leaves = source % size == size - 1
    crossing = loop.across[source // size, target // size]
    moving = crossing.where(leaves, finite(advance.expand_as(loop.stay)).flatten()[source])
    moving = moving.where(torch.where(leaves, target % size == 0, source != target), IMPOSSIBLE)
    entry = loop.arrival(initial, emission, MAX).gather(1, path[:, :1])
    steps = torch.cat([entry, staying.maximum(moving)], 1)
    steps = steps + emission.gather(2, path[..., None])[..., 0]
    score = restore_infinity(steps.where(length_mask(lengths, path.shape[1]), 0).sum(1))
    return nan_where(last.isnan().flatten(1).any(1), score), path
