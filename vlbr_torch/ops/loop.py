"""Viterbi and forward-backward for a loop of phones under a bigram."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import check_floats, expanded, resolve_lengths
from vlbr_torch.ops._paths import find_path, search, sum_paths
from vlbr_torch.ops._scan import Method, finite
from vlbr_torch.ops._trellis import Trellis
from vlbr_torch.ops.modes import compilable, full_precision


@compilable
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
    loop, first = _prepare(emission, stay, advance, bigram, lengths, initial, summed=True)
    total, occupancy = sum_paths(loop, method)
    return total.masked_fill(loop.lengths == first, 0), occupancy[:, first:].reshape(emission.shape)


@compilable
@full_precision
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
    loop, first = _prepare(emission, stay, advance, bigram, lengths, initial, summed=False)
    last, pointers = search(loop, method)
    last = last.where(loop.lengths[:, None] > 0, loop.initial.detach())
    return last.unflatten(1, emission.shape[2:]), pointers[:, first:].contiguous()


@compilable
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
    sample: bool = False,
) -> tuple[Tensor, Tensor]:
    """The best path through a phone loop, with the arguments of :func:`loop_forward_backward`.

    Args:
        sample: Draw the path from the posterior instead, with torch's generator.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, T)`` states, numbered ``p * K + k``.
        Padding repeats the last state.
    """
    loop, first = _prepare(emission, stay, advance, bigram, lengths, initial, summed=sample)
    score, path = find_path(loop, method, sample)
    return score.masked_fill(loop.lengths == first, 0), path[:, first:].contiguous()


def _prepare(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    bigram: Tensor,
    lengths: Tensor | None,
    initial: Tensor | None,
    summed: bool,
) -> tuple[Trellis, int]:
    """The trellis, and which of its frames is the caller's first: ``initial`` gets one before it.

    A phone of one state can stay, or leave and follow itself. The two become one arc, whose score
    is their sum if paths are ``summed``, and otherwise the better.
    """
    check_floats("emission", emission, "B, T > 0, P > 0, K > 0")
    batch, _, phones, size = emission.shape
    stay = expanded("stay", stay.to(emission.dtype), (phones, size))
    advance = expanded("advance", advance.to(emission.dtype), (phones, size))
    bigram = advance[:, -1:] + expanded("bigram", bigram, (phones, phones))
    lengths = resolve_lengths(lengths, emission)
    if size == 1:
        either = torch.logaddexp if summed else torch.maximum
        stay = either(finite(stay), finite(bigram.diagonal()[:, None]))
        is_itself = torch.eye(phones, dtype=torch.bool, device=bigram.device)
        bigram = bigram.masked_fill(is_itself, -math.inf)
    within = pad(advance[:, :-1], (1, 0), value=-math.inf)
    arcs = torch.cat([stay.flatten(), within.flatten(), bigram.flatten()]).expand(batch, -1)

    emission, first = emission.flatten(2), 0 if initial is None else 1
    if initial is None:
        initial = pad(emission.new_zeros(phones, 1), (0, size - 1), value=-math.inf)
    else:
        emission, lengths = pad(emission, (0, 0, 1, 0)), lengths + 1
    initial = expanded("initial", initial.to(emission.dtype), (batch, phones, size)).flatten(1)
    final, states = torch.zeros_like(initial), torch.full_like(lengths, phones * size)
    return Trellis(emission, arcs, initial, final, lengths, states, [0, 1], phones), first
