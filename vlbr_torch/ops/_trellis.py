"""The recursions behind `chain`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from vlbr_torch.ops._batch import length_mask
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Semiring,
    at_last_frame,
    restore_infinity,
    reverse_time,
    scan,
)

#: In the sequential form: frames between rescalings, and frames whose shares are held at once.
_RESCALE_EVERY, _BLOCK = 4, 32


class Chain(NamedTuple):
    """A batch of chains, with finite scores and harmless padding."""

    emission: Tensor  # (B, T, S)
    arcs: Tensor  # (A, B, S): entering each state from `spans[a]` states before it
    initial: Tensor  # (B, S)
    final: Tensor  # (B, S)
    lengths: Tensor  # (B,)
    spans: tuple[int, ...]  # 0, 1 and perhaps a skip's


def _shift(x: Tensor, span: int) -> Tensor:
    """Move scores ``span`` states up."""
    return pad(x, (span, 0), value=IMPOSSIBLE)[..., : x.shape[-1]]


def _scan(chain: Chain, semiring: Semiring, chunked: bool) -> tuple[Tensor, Tensor]:
    stay, *moves = chain.arcs

    def step(scores: Tensor) -> Tensor:
        total = scores + stay
        for span, arc in zip(chain.spans[1:], moves, strict=True):
            total = semiring.pair(total, _shift(scores, span) + arc)
        return total

    return scan(
        step, chain.initial, chain.emission, semiring, chunked=chunked, reach=chain.spans[-1]
    )


def _log_likelihood(chain: Chain, scores: Tensor, offsets: Tensor) -> Tensor:
    ending = (at_last_frame(scores, chain.lengths) + chain.final).logsumexp(-1)
    inside = length_mask(chain.lengths, scores.shape[1])
    return restore_infinity(ending + offsets.where(inside, 0).sum(1))


def _two_scans(chain: Chain, chunked: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Log-likelihood, occupancy and forward scores. Backward is forward on the mirrored chain."""
    emission, arcs, initial, final, lengths, spans = chain
    mirrored = Chain(
        reverse_time(emission, lengths).flip(-1),
        torch.stack([_shift(arc.flip(-1), span) for span, arc in zip(spans, arcs, strict=True)]),
        final.flip(-1),
        initial.flip(-1),
        lengths,
        spans,
    )
    forward, offsets = _scan(chain, SUM, chunked)
    backward = reverse_time(_scan(mirrored, SUM, chunked)[0], lengths).flip(-1)
    total = _log_likelihood(chain, forward, offsets)
    counted = length_mask(lengths, emission.shape[1]) & ~total.isneginf()[:, None]
    return total, (forward + backward - emission).softmax(-1).where(counted[..., None], 0), forward


def _scan_in_place(chain: Chain, semiring: Semiring) -> tuple[Tensor, Tensor]:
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


class ForwardBackward(torch.autograd.Function):
    """Keeps no graph. The rare gradient through the occupancy runs the recursions again."""

    @staticmethod
    def forward(ctx: Any, chunked: bool, *fields: Any) -> tuple[Tensor, Tensor]:
        chain = Chain(*fields)
        if chunked:
            total, occupancy, scores = _two_scans(chain, chunked)
            shares = _shares(chain, scores[:, :-1].transpose(0, 1))
            counts = shares.mul_(occupancy[:, 1:].transpose(0, 1)).sum(1)
        else:
            scores, offsets = _scan_in_place(chain, SUM)
            total = _log_likelihood(chain, scores, offsets)
            occupancy, counts = _hand_back(chain, scores, total)
        ctx.set_materialize_grads(False)
        ctx.spans = chain.spans
        ctx.save_for_backward(*chain[:-1], occupancy, counts)
        return total, occupancy

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_total: Tensor | None, by_occupancy: Tensor | None) -> tuple:
        *inputs, lengths, occupancy, counts = ctx.saved_tensors
        ending = at_last_frame(occupancy, lengths)
        weight = ending.new_zeros(()) if by_total is None else by_total[:, None]
        gradients = [occupancy * weight[..., None]]
        gradients += [x * weight for x in (counts, occupancy[:, 0], ending)]
        if by_occupancy is not None:
            with torch.enable_grad():
                emission, arcs, initial, final = inputs = [
                    x.detach().requires_grad_() for x in inputs
                ]
                chain = Chain(emission, arcs, initial, final, lengths, ctx.spans)
                _, again, _ = _two_scans(chain, chunked=False)
            more = torch.autograd.grad(again, inputs, by_occupancy, materialize_grads=True)
            gradients = [a + b for a, b in zip(gradients, more, strict=True)]
        return (None, *gradients, None, None)


def _shares(chain: Chain, before: Tensor) -> Tensor:
    """``(A, T, B, S)``: each arc's part in reaching a state from ``(T, B, S)`` forward scores."""
    arcs = zip(chain.spans, chain.arcs, strict=True)
    return torch.stack([_shift(before, span) + arc for span, arc in arcs]).softmax(0)


def _hand_back(chain: Chain, scores: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, T, S)`` occupancy and the ``(A, B, S)`` expected count of each arc.

    This backward pass needs no logarithm: it hands each state's probability to its predecessors,
    in proportion to what they gave it on the way forward.
    """
    batch, count, size = scores.shape
    ending = (at_last_frame(scores, chain.lengths) + chain.final).softmax(-1)
    ending.masked_fill_(total.isneginf()[:, None], 0)
    occupancy = scores.new_zeros(count, batch, size)
    occupancy[(chain.lengths - 1).clamp(min=0), torch.arange(batch, device=scores.device)] = ending
    counts = torch.zeros_like(chain.arcs)
    scores = scores.transpose(0, 1)
    spans = [span for span in chain.spans[1:] if span < size]
    for end in range(count - 1, 0, -_BLOCK):
        start = max(0, end - _BLOCK)
        shares, block = _shares(chain, scores[start:end]), occupancy[start : end + 1]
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


def search(chain: Chain, chunked: bool) -> tuple[Tensor, Tensor]:
    """The ``(B, T, S)`` backpointers and the ``(B,)`` last state of the best path."""
    scores, _ = _scan(chain, MAX, chunked) if chunked else _scan_in_place(chain, MAX)
    state = torch.arange(scores.shape[2], device=scores.device, dtype=torch.int32)
    pointers = state.expand_as(scores).contiguous()
    best = scores[:, :-1] + chain.arcs[0, :, None]
    for span, arc in zip(chain.spans[1:], chain.arcs[1:], strict=True):
        rival, held = scores[:, :-1, :-span] + arc[:, None, span:], best[..., span:]
        chosen = pointers[:, 1:, span:]
        torch.where(rival > held, state[:-span], chosen, out=chosen)
        held.clamp_(min=rival)
    return pointers, (at_last_frame(scores, chain.lengths) + chain.final).argmax(-1)
