"""Forward-backward and Viterbi for left-to-right HMMs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from vlbr_torch.ops._batch import full_precision, length_mask, resolve_lengths
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Method,
    Semiring,
    at_last_frame,
    finite,
    is_chunked,
    restore_infinity,
    reverse_time,
    scan,
)
from vlbr_torch.ops.traceback import traceback

_CHUNK = 16
_RESCALE_EVERY = 4


class _Chain(NamedTuple):
    """A batch of chains, with finite scores and harmless padding."""

    emission: Tensor  # (B, T, S)
    arcs: Tensor  # (A, B, S): entering each state from `spans[a]` states before it
    initial: Tensor  # (B, S)
    final: Tensor  # (B, S)
    lengths: Tensor  # (B,)
    spans: tuple[int, ...]  # 0, 1 and perhaps a skip's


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

    >>> forward_backward(torch.zeros(1, 3, 2), torch.zeros(2), torch.zeros(2))[1][0, :, 0]
    tensor([1.0000, 0.5000, 0.0000])
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    chunk = _chunk(chain, method)
    return _two_scans(chain, chunk) if chunk else _ForwardBackward.apply(*chain)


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

    >>> viterbi(torch.tensor([[[0.0, 0], [0, 1], [0, 0]]]), torch.zeros(2), torch.zeros(2))
    (tensor([1.]), tensor([[0, 1, 1]]))
    """
    chain = _prepare(emission, stay, advance, lengths, states, skip, skip_span, initial, final)
    count, size = emission.shape[1:]
    with torch.no_grad():
        chunk = _chunk(chain, method)
        scores, _ = _scan(chain, MAX, chunk) if chunk else _scan_in_place(chain, MAX)
        state = torch.arange(size, device=emission.device, dtype=torch.int32)
        pointers = state.expand_as(scores).contiguous()
        best = scores[:, :-1] + chain.arcs[0, :, None]
        for span, arc in zip(chain.spans[1:], chain.arcs[1:], strict=True):
            rival, held = scores[:, :-1, :-span] + arc[:, None, span:], best[..., span:]
            chosen = pointers[:, 1:, span:]
            torch.where(rival > held, state[:-span], chosen, out=chosen)
            held.clamp_(min=rival)
        last = (at_last_frame(scores, chain.lengths) + chain.final).argmax(-1)
        path = traceback(pointers, last, chain.lengths, method=method)

    inside, moves = length_mask(chain.lengths, count), path.diff()
    score = chain.emission.gather(2, path[..., None])[..., 0].where(inside, 0).sum(1)
    for span, arc in zip(chain.spans, chain.arcs, strict=True):
        score = score + arc.gather(1, path[:, 1:]).where(inside[:, 1:] & (moves == span), 0).sum(1)
    ends = chain.initial.gather(1, path[:, :1]) + chain.final.gather(1, path[:, -1:])
    return restore_infinity(score + ends[:, 0]), path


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
) -> _Chain:
    if emission.dim() != 3 or 0 in emission.shape[1:]:
        raise ValueError(f"expected (batch, frames > 0, states > 0), got {tuple(emission.shape)}")
    if skip_span < 2:
        raise ValueError(f"skip_span must be at least 2, got {skip_span}")
    batch, count, size = emission.shape
    padded = lengths is not None or states is not None
    lengths, states = resolve_lengths(lengths, emission), resolve_lengths(states, emission, 2)
    exists = length_mask(states, size) & (lengths[:, None] > 0)
    state = torch.arange(size, device=emission.device)

    def only(scores: Tensor, allowed: Tensor) -> Tensor:
        return finite(scores.where(allowed & exists, IMPOSSIBLE))

    entries = {0: stay, 1: advance.expand(batch, size).roll(1, -1)}
    if skip is not None:
        entries[skip_span] = skip
    arcs = torch.stack([only(scores, state >= span) for span, scores in entries.items()])
    free = emission.new_zeros(())
    initial = only(free, state == 0) if initial is None else only(initial, exists)
    final = only(free, state == states[:, None] - 1) if final is None else only(final, exists)
    if padded:
        inside = length_mask(lengths, count)[..., None] & exists[:, None]
        emission = emission.where(inside, 0).clamp_(min=IMPOSSIBLE)
    else:
        emission = finite(emission)
    return _Chain(emission, arcs, initial, final, lengths, tuple(entries))


def _chunk(chain: _Chain, method: Method) -> int:
    values = chain.emission.numel() * chain.spans[-1]
    return _CHUNK if is_chunked(method, chain.emission.device, values) else 0


def _shift(x: Tensor, span: int) -> Tensor:
    """Move scores ``span`` states up."""
    return pad(x, (span, 0), value=IMPOSSIBLE)[..., : x.shape[-1]]


def _scan(chain: _Chain, semiring: Semiring, chunk: int) -> tuple[Tensor, Tensor]:
    stay, *moves = chain.arcs

    def step(scores: Tensor) -> Tensor:
        total = scores + stay
        for span, arc in zip(chain.spans[1:], moves, strict=True):
            total = semiring.pair(total, _shift(scores, span) + arc)
        return total

    return scan(step, chain.initial, chain.emission, semiring, chunk=chunk, reach=chain.spans[-1])


def _log_likelihood(chain: _Chain, scores: Tensor, offsets: Tensor) -> Tensor:
    ending = (at_last_frame(scores, chain.lengths) + chain.final).logsumexp(-1)
    inside = length_mask(chain.lengths, scores.shape[1])
    return restore_infinity(ending + offsets.where(inside, 0).sum(1))


def _two_scans(chain: _Chain, chunk: int) -> tuple[Tensor, Tensor]:
    """Forward-backward under plain autograd. Backward is forward on the mirrored chain."""
    emission, arcs, initial, final, lengths, spans = chain
    mirrored = _Chain(
        reverse_time(emission, lengths).flip(-1),
        torch.stack([_shift(arc.flip(-1), span) for span, arc in zip(spans, arcs, strict=True)]),
        final.flip(-1),
        initial.flip(-1),
        lengths,
        spans,
    )
    forward, offsets = _scan(chain, SUM, chunk)
    backward = reverse_time(_scan(mirrored, SUM, chunk)[0], lengths).flip(-1)
    total = _log_likelihood(chain, forward, offsets)
    counted = length_mask(lengths, emission.shape[1]) & ~total.isneginf()[:, None]
    return total, (forward + backward - emission).softmax(-1).where(counted[..., None], 0)


def _scan_in_place(chain: _Chain, semiring: Semiring) -> tuple[Tensor, Tensor]:
    """As :func:`_scan`, in one buffer. Not differentiable."""
    batch, count, size = chain.emission.shape
    margin = chain.spans[-1]
    buffer = pad(chain.emission.transpose(0, 1), (margin, 0), value=IMPOSSIBLE).contiguous()
    rows, *shifted = (buffer.narrow(2, margin - span, size).unbind() for span in chain.spans)
    offsets = buffer.new_zeros(count, batch, 1)
    stay, *moves = chain.arcs
    rows[0].add_(chain.initial)
    for t in range(count - 1):
        if t % _RESCALE_EVERY == 0:
            rows[t].sub_(torch.amax(rows[t], -1, keepdim=True, out=offsets[t]))
        total = rows[t] + stay
        for sources, arc in zip(shifted, moves, strict=True):
            total = semiring.pair(total, sources[t] + arc)
        rows[t + 1].add_(total)
    return buffer[..., margin:].transpose(0, 1), offsets[..., 0].T


class _ForwardBackward(torch.autograd.Function):
    """The sequential form, which keeps no graph.

    The backward pass needs no logarithm: it hands each state's probability to its predecessors,
    in proportion to what they gave it on the way forward.
    """

    @staticmethod
    def forward(ctx: Any, *fields: Any) -> tuple[Tensor, Tensor]:
        chain = _Chain(*fields)
        scores, offsets = _scan_in_place(chain, SUM)
        total = _log_likelihood(chain, scores, offsets)
        ending = (at_last_frame(scores, chain.lengths) + chain.final).softmax(-1)
        ending.masked_fill_(total.isneginf()[:, None], 0)
        occupancy, counts = _hand_back(chain, scores, ending)
        ctx.set_materialize_grads(False)
        ctx.spans = chain.spans
        ctx.save_for_backward(*chain[:-1], occupancy, counts, ending)
        return total, occupancy

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_total: Tensor | None, by_occupancy: Tensor | None) -> tuple:
        *inputs, lengths, occupancy, counts, ending = ctx.saved_tensors
        weight = ending.new_zeros(()) if by_total is None else by_total[:, None]
        gradients = [occupancy * weight[..., None]]
        gradients += [x * weight for x in (counts, occupancy[:, 0], ending)]
        if by_occupancy is not None:
            with torch.enable_grad():
                emission, arcs, initial, final = inputs = [
                    x.detach().requires_grad_() for x in inputs
                ]
                _, again = _two_scans(_Chain(emission, arcs, initial, final, lengths, ctx.spans), 0)
            more = torch.autograd.grad(again, inputs, by_occupancy, materialize_grads=True)
            gradients = [a + b for a, b in zip(gradients, more, strict=True)]
        return (*gradients, None, None)


def _hand_back(chain: _Chain, scores: Tensor, ending: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, T, S)`` occupancy and the ``(A, B, S)`` expected count of each arc."""
    batch, count, size = scores.shape
    occupancy = scores.new_zeros(count, batch, size)
    occupancy[(chain.lengths - 1).clamp(min=0), torch.arange(batch, device=scores.device)] = ending
    counts = torch.zeros_like(chain.arcs)
    scores = scores.transpose(0, 1)
    spans = [span for span in chain.spans[1:] if span < size]
    for end in range(count - 1, 0, -_CHUNK * 2):
        start = max(0, end - _CHUNK * 2)
        before, block = scores[start:end], occupancy[start : end + 1]
        arcs = zip(chain.spans, chain.arcs, strict=True)
        shares = torch.stack([_shift(before, span) + arc for span, arc in arcs]).softmax(0)
        rows, stays = block.unbind(), shares[0].unbind()
        moves = [
            (block[..., :-span].unbind(), block[..., span:].unbind(), share[..., span:].unbind())
            for span, share in zip(spans, shares[1:], strict=False)
        ]
        for t in reversed(range(end - start)):
            rows[t].addcmul_(rows[t + 1], stays[t])
            for sources, targets, share in moves:
                sources[t].addcmul_(targets[t + 1], share[t])
        counts += shares.mul_(block[1:]).sum(1)
    return occupancy.transpose(0, 1), counts
