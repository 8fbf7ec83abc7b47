"""The recursions behind `chain`, in PyTorch or through `kernels`, and their gradient."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import is_readable, length_mask
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Chain,
    Method,
    Semiring,
    at_last_frame,
    finite,
    restore_infinity,
    reverse_time,
    scan,
)
from vlbr_torch.ops.traceback import traceback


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

    emission = finite(chain.emission)
    return scan(step, chain.initial, emission, semiring, chunked=chunked, reach=chain.spans[-1])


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
    occupancy = (forward + backward - finite(emission)).softmax(-1)
    return total, occupancy.where(counted[..., None], 0), forward


def _arguments(chain: Chain) -> list[Tensor | int]:
    """What both kernels take first."""
    emission, *scores, lengths, spans = chain
    lengths = lengths.clamp(0, emission.shape[1])  # another device's assertion may come late
    tensors = emission, *(each.to(emission) for each in scores), lengths
    sizes = *emission.shape, len(spans), lengths.new_tensor(spans)
    return [*sizes, *(each.contiguous() for each in tensors)]


def _sum_paths(kernel: kernels.Kernel, chain: Chain, counted: bool) -> tuple[Tensor, ...]:
    """``(B,)`` log-likelihood, ``(B, T, S)`` occupancy, and if ``counted`` each arc's uses."""
    x, counts = chain.emission, chain.arcs.new_zeros(chain.arcs.shape)
    (batch, count, size), margin = x.shape, chain.spans[-1]
    rows, gains = (x.new_full((2, margin + size), value) for value in (IMPOSSIBLE, 1))
    shares = x.new_empty(count, len(chain.spans), size)
    results = x.new_empty(batch), x.new_empty(x.shape)
    kernel(*_arguments(chain), rows, gains, shares, *results, counts if counted else None)
    return *results, counts


class ForwardBackward(torch.autograd.Function):
    """Keeps no graph. The rare gradient through the occupancy runs the recursions again."""

    @staticmethod
    def forward(ctx: Any, chunked: bool, *fields: Any) -> tuple[Tensor, Tensor]:
        chain = Chain(*fields)
        kernel = None if chunked else kernels.find("chain", "sum_paths", chain.emission)
        if kernel:
            total, occupancy, counts = _sum_paths(kernel, chain, ctx.needs_input_grad[2])
        else:
            total, occupancy, scores = _two_scans(chain, chunked)
            shares = _shares(chain, scores[:, :-1].transpose(0, 1))
            counts = shares.mul_(occupancy[:, 1:].transpose(0, 1)).sum(1)
        undefined = chain.is_undefined()
        if not is_readable(undefined) or undefined.any():
            inside = length_mask(chain.lengths, occupancy.shape[1])
            total.masked_fill_(undefined, torch.nan)
            occupancy.masked_fill_((undefined[:, None] & inside)[..., None], torch.nan)
            counts.masked_fill_(undefined[:, None], torch.nan)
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


def best_path(chain: Chain, chunked: bool, method: Method) -> Tensor:
    """The ``(B, T)`` states. Of equally good arcs, the shortest wins."""
    if chunked or not (kernel := kernels.find("chain", "best_path", chain.emission)):
        return traceback(*_search(chain, chunked), chain.lengths, method=method)
    batch, count, size = chain.emission.shape
    rows = chain.emission.new_full((count, chain.spans[-1] + size), IMPOSSIBLE)
    kernel(*_arguments(chain), rows, path := chain.lengths.new_empty(batch, count))
    return path


def _search(chain: Chain, chunked: bool) -> tuple[Tensor, Tensor]:
    """The ``(B, T, S)`` backpointers and the ``(B,)`` last state of the best path."""
    scores, _ = _scan(chain, MAX, chunked)
    state = torch.arange(scores.shape[2], device=scores.device, dtype=torch.int32)
    pointers = state.expand_as(scores).contiguous()
    best = scores[:, :-1] + chain.arcs[0, :, None]
    for span, arc in zip(chain.spans[1:], chain.arcs[1:], strict=True):
        rival, held = scores[:, :-1, :-span] + arc[:, None, span:], best[..., span:]
        chosen = pointers[:, 1:, span:]
        torch.where(rival > held, state[:-span], chosen, out=chosen)
        held.clamp_(min=rival)
    return pointers, (at_last_frame(scores, chain.lengths) + chain.final).argmax(-1)
