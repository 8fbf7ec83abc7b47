"""Forward-backward and Viterbi for left-to-right HMMs."""

import torch
from torch import Tensor

from vlbr_torch.ops._batch import check_axes, expanded, length_mask, resolve_lengths
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    Chain,
    Method,
    finite,
    is_chunked,
    nan_where,
    restore_infinity,
)
from vlbr_torch.ops._trellis import ForwardBackward, best_path
from vlbr_torch.ops.modes import eager, full_precision


@eager
@full_precision
def forward_backward(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """Sum over all paths through a chain of states.

    Scores are natural logs, and ``-inf`` forbids. Both results are differentiable. The gradient
    of the log-likelihood costs nothing more: for a transition it is the expected count.

    Args:
        emission: ``(B, T, S)`` score of each frame in each state.
        stay: ``(B, S)`` or ``(S,)``, from ``s`` to ``s``.
        advance: Likewise, from ``s`` to ``s + 1``. The last state's is not used.
        lengths: ``(B,)`` frames in each utterance.
        states: ``(B,)`` states in each chain.
        skip: ``(B, S)``, into ``s`` from ``s - skip_span``.
        skip_span: One more than the number of states that a skip passes over.
        initial: ``(B, S)`` score of starting in each state. By default only the first may start.
        final: ``(B, S)`` score of ending in each state. By default only the last may end.
        method: By default "sequential" on a CPU, and "chunked" elsewhere if memory allows.

    Returns:
        The ``(B,)`` log-likelihood and the ``(B, T, S)`` probability of each state in each frame,
        zero in padding. Where no path exists they are ``-inf`` and zero, with zero gradient.
        A score of NaN or ``+inf`` makes both NaN for its utterance.

    >>> forward_backward(torch.zeros(1, 3, 2), torch.zeros(2), torch.zeros(2))[1][0, :, 0]
    tensor([1.0000, 0.5000, 0.0000])
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    return ForwardBackward.apply(_is_chunked(chain, method), *chain)


@eager
@full_precision
def viterbi(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    method: Method = None,
) -> tuple[Tensor, Tensor]:
    """The best path through a chain. The arguments are those of :func:`forward_backward`.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, T)`` states. Padding repeats the last
        state. Where no path exists the score is ``-inf`` and the states mean nothing.
        A score of NaN or ``+inf`` gives its utterance the score NaN, and state 0 throughout.

    >>> viterbi(torch.tensor([[[0.0, 0], [0, 1], [0, 0]]]), torch.zeros(2), torch.zeros(2))
    (tensor([1.]), tensor([[0, 1, 1]]))
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    with torch.no_grad():
        undefined = chain.is_undefined()
        path = best_path(chain, _is_chunked(chain, method), method)
        path = path.masked_fill(undefined[:, None], 0)

    inside, moves = length_mask(chain.lengths, path.shape[1]), path.diff()
    score = finite(chain.emission.gather(2, path[..., None])[..., 0]).where(inside, 0).sum(1)
    for span, arc in zip(chain.spans, chain.arcs, strict=True):
        score = score + arc.gather(1, path[:, 1:]).where(inside[:, 1:] & (moves == span), 0).sum(1)
    ends = chain.initial.gather(1, path[:, :1]) + chain.final.gather(1, path[:, -1:])
    return nan_where(undefined, restore_infinity(score + ends[:, 0])), path


def _prepare(
    emission: Tensor,
    stay: Tensor,
    advance: Tensor,
    lengths: Tensor | None,
    states: Tensor | None,
    skip: Tensor | None,
    skip_span: int,
    initial: Tensor | None,
    final: Tensor | None,
) -> Chain:
    check_axes("emission", emission, "B, T > 0, S > 0")
    if skip_span < 2:
        raise ValueError(f"skip_span must be at least 2, got {skip_span}")
    batch, count, size = emission.shape
    padded = lengths is not None or states is not None
    lengths = resolve_lengths(lengths, emission)
    states = resolve_lengths(states, emission, 2, "states")
    exists = length_mask(states, size) & (lengths[:, None] > 0)
    state = torch.arange(size, device=emission.device)

    def full(name: str, scores: Tensor) -> Tensor:
        return expanded(name, scores, (batch, size))

    def only(scores: Tensor, allowed: Tensor) -> Tensor:
        return finite(scores.where(allowed & exists, IMPOSSIBLE))

    entries = {0: full("stay", stay), 1: full("advance", advance).roll(1, -1)}
    if skip is not None:
        entries[skip_span] = full("skip", skip)
    arcs = torch.stack([only(scores, state >= span) for span, scores in entries.items()])
    free, last = emission.new_zeros(()), states[:, None] - 1
    initial = only(free, state == 0) if initial is None else only(full("initial", initial), exists)
    final = only(free, state == last) if final is None else only(full("final", final), exists)
    if padded:
        inside = length_mask(lengths, count)[..., None] & exists[:, None]
        emission = emission.where(inside, 0)
    return Chain(emission, arcs, initial, final, lengths, tuple(entries))


def _is_chunked(chain: Chain, method: Method) -> bool:
    return is_chunked(method, chain.emission.device, chain.emission.numel() * chain.spans[-1])
