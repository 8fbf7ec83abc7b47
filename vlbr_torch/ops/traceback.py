"""From backpointers to a path."""

import torch
from torch import Tensor

from vlbr_torch.ops import kernels
from vlbr_torch.ops._batch import check_axes, length_mask, resolve_lengths
from vlbr_torch.ops._registry import Tensors, register
from vlbr_torch.ops._scan import Method, check_method, is_chunked
from vlbr_torch.ops.modes import compilable


@compilable
def traceback(
    backpointers: Tensor,
    last_state: Tensor,
    lengths: Tensor | None = None,
    *,
    method: Method = None,
) -> Tensor:
    """Follow backpointers from each utterance's last frame to its first.

    Args:
        backpointers: ``(B, T, N)``: for each state, its predecessor in the frame before.
        last_state: ``(B,)`` the state in the last frame.
        lengths: ``(B,)`` frames in each utterance.
        method: "chunked" halves the frames at each step, the default off the CPU.

    Returns:
        ``(B, T)`` states. Padding repeats the last state.

    >>> traceback(torch.tensor([[[0, 1], [1, 0], [0, 0]]]), torch.tensor([1]))
    tensor([[1, 0, 1]])
    """
    check_axes("backpointers", backpointers, "B, T, N > 0")
    check_method(method)
    batch = backpointers.shape[0]
    if last_state.numel() != batch:
        raise ValueError(
            f"last_state must have the shape ({batch},), got {tuple(last_state.shape)}"
        )
    lengths = resolve_lengths(lengths, backpointers)
    return _traceback(backpointers, last_state.reshape(batch).long(), lengths, method)[0]


@register(
    "traceback(Tensor backpointers, Tensor last_state, Tensor lengths, str? method) -> Tensor",
    lambda backpointers, last_state, *_: (last_state.new_empty(backpointers.shape[:2]),),
)
def _traceback(
    backpointers: Tensor, last_state: Tensor, lengths: Tensor, method: Method
) -> Tensors:
    if method != "chunked" and (triton := kernels.find_triton("trellis", backpointers)):
        return (triton.traceback(backpointers, last_state, lengths),)
    return (follow_backpointers(backpointers, last_state, lengths, method),)


def follow_backpointers(
    backpointers: Tensor, last_state: Tensor, lengths: Tensor, method: Method
) -> Tensor:
    """:func:`traceback` in PyTorch. Nothing is checked."""
    count, size = backpointers.shape[1:]
    unmoved = torch.arange(size, device=lengths.device, dtype=backpointers.dtype)
    backpointers = backpointers.where(length_mask(lengths, count)[..., None], unmoved)
    last = last_state[:, None].clone()
    if is_chunked(method, backpointers.device, backpointers.numel()):
        return _by_halves(backpointers[:, 1:].long(), last)[:, :count]
    path = [last]
    for pointers in backpointers.unbind(1)[:0:-1]:
        path.append(pointers.gather(1, path[-1]).long())
    return torch.cat(path[::-1], 1)[:, :count]


def _by_halves(moves: Tensor, last: Tensor) -> Tensor:
    """The ``(B, M + 1)`` path, where ``moves[:, i]`` maps position ``i + 1`` to position ``i``."""
    if moves.shape[1] == 0:
        return last
    if moves.shape[1] % 2:
        return torch.cat([_by_halves(moves[:, :-1], moves[:, -1].gather(1, last)), last], 1)
    even = _by_halves(moves[:, ::2].gather(2, moves[:, 1::2]), last)
    odd = moves[:, 1::2].gather(2, even[:, 1:, None])[..., 0]
    return torch.cat([torch.stack([even[:, :-1], odd], -1).flatten(1), last], 1)
