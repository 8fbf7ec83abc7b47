"""Forward-backward and Viterbi for left-to-right chains with explicit durations.

The recursion runs over states, taking all frames at once, so its operator calls do not grow with T.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import check_axes, expanded, length_mask, resolve_lengths
from vlbr_torch.ops._scan import IMPOSSIBLE, MAX, SUM, Semiring, finite, nan_where, restore_infinity
from vlbr_torch.ops.modes import eager, full_precision


class _Trellis:
    """Scores of the first ``s`` states ending at each of the ``T + 1`` frame boundaries."""

    def __init__(
        self,
        emission: Tensor,
        duration: Tensor,
        lengths: Tensor | None,
        states: Tensor | None,
        semiring: Semiring,
    ) -> None:
        check_axes("emission", emission, "B, T > 0, S > 0")
        check_axes("duration", duration, "..., D > 0")
        batch, count, size = emission.shape
        duration = expanded("duration", duration, (batch, size, duration.shape[-1]))
        self.lengths = resolve_lengths(lengths, emission)
        self.states = resolve_lengths(states, emission, 2, "states")
        inside, exists = length_mask(self.lengths, count), length_mask(self.states, size)
        emission = finite(emission.where(inside[..., None] & exists[:, None], IMPOSSIBLE))
        # Scores relative to each frame's best stay small enough for float32.
        peaks = emission.detach().amax(-1).where(inside, 0)
        self.emission = (emission - peaks[..., None]).permute(2, 0, 1).contiguous().unbind()
        self.longest = min(duration.shape[-1], count)
        duration = duration[..., : self.longest].where(exists[..., None], IMPOSSIBLE)
        self.duration = finite(duration).unbind(1)

        self.ends = [pad(emission.new_zeros(batch, 1), (0, count), value=IMPOSSIBLE)]
        for state in range(size):
            ends = finite(semiring.along(self.segments(state), -1))
            self.ends.append(pad(ends, (1, 0), value=IMPOSSIBLE))
        item = torch.arange(batch, device=emission.device)
        total = torch.stack(self.ends)[self.states, item, self.lengths] + peaks.sum(1)
        self.total = nan_where(total.isposinf(), restore_infinity(total))

    def segments(self, state: int) -> Tensor:
        """``(B, T, D)`` score of ``state`` lasting ``d + 1`` frames, of which ``t`` is the last."""
        heard = self._history(self.emission[state]).cumsum(-1)
        return heard + self._history(self.ends[state][:, :-1]) + self.duration[state][:, None]

    def _history(self, x: Tensor) -> Tensor:
        return pad(x, (self.longest - 1, 0), value=IMPOSSIBLE).unfold(1, self.longest, 1).flip(-1)


@eager
@full_precision
def hsmm_forward_backward(
    emission: Tensor, duration: Tensor, lengths: Tensor | None = None, states: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Sum over all ways to divide the frames among the states, in order, none left out.

    Args:
        emission: ``(B, T, S)`` log score of each frame in each state.
        duration: ``(B, S, D)`` or ``(S, D)`` log score of a state lasting 1 to D frames.
        lengths: ``(B,)`` frames in each utterance.
        states: ``(B,)`` states in each chain.

    Returns:
        The ``(B,)`` log-likelihood, the ``(B, T, S)`` probability of each state in each frame, and
        the ``(B, S, D)`` probability of each duration, all differentiable. Where no division
        exists they are ``-inf``, zero and zero.

    >>> hsmm_forward_backward(torch.zeros(1, 3, 2), torch.zeros(2, 2))[2][0, 0]
    tensor([0.5000, 0.5000])
    """
    trellis = _Trellis(emission, duration, lengths, states, SUM)
    count, size = emission.shape[1:]
    time = torch.arange(count, device=emission.device)
    last = (time == trellis.lengths[:, None] - 1) & ~trellis.total.isneginf()[:, None]
    ending = torch.zeros_like(emission[..., 0])
    occupancy, durations = [], []
    for state in reversed(range(size)):
        ending = ending + (last & (trellis.states[:, None] == state + 1))
        segments = trellis.segments(state).softmax(-1) * ending[..., None]
        starting = _sum_by_start(segments)
        durations.append(segments.sum(1))
        occupancy.append((starting - ending).cumsum(1) + ending)
        ending = pad(starting[:, 1:], (0, 1))
    inside = length_mask(trellis.lengths, count)[..., None]
    occupied = torch.stack(occupancy[::-1], -1)
    # Rounding leaves differences a hair below zero. Lift them, but leave the gradient alone.
    occupied = (occupied - occupied.detach().clamp(max=0)).where(inside, 0)
    lasting = pad(torch.stack(durations[::-1], 1), (0, duration.shape[-1] - trellis.longest))
    return trellis.total, occupied, lasting


def _sum_by_start(segments: Tensor) -> Tensor:
    """``(B, T)``: the sum over ``d`` of ``segments[:, t + d, d]``."""
    count, longest = segments.shape[1:]
    flat = pad(segments.flatten(1), (0, longest * longest))
    return flat.as_strided(segments.shape, (flat.stride(0), longest, longest + 1)).sum(-1)[
        :, :count
    ]


@eager
@full_precision
def hsmm_viterbi(
    emission: Tensor, duration: Tensor, lengths: Tensor | None = None, states: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The best division. The arguments are those of :func:`hsmm_forward_backward`.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, S)`` frames in each state, zero in padding.
        Where no division exists they are ``-inf`` and zero.

    >>> hsmm_viterbi(torch.zeros(1, 3, 2), torch.tensor([[0.0, 1.0], [0.0, 0.0]]))
    (tensor([1.]), tensor([[2, 1]]))
    """
    trellis = _Trellis(emission, duration, lengths, states, MAX)
    end = trellis.lengths.where(~trellis.total.isneginf(), 0)[:, None]
    back = torch.arange(1, trellis.longest + 1, device=emission.device)
    durations = []
    with torch.no_grad():
        for state in reversed(range(emission.shape[2])):
            start = (end - back).clamp(min=0)
            scores = trellis.emission[state].gather(1, start).cumsum(1)
            scores += trellis.ends[state].gather(1, start) + trellis.duration[state]
            frames = scores.masked_fill(back > end, -torch.inf).argmax(1, keepdim=True) + 1
            durations.append(frames * ((end > 0) & (trellis.states[:, None] > state)))
            end = end - durations[-1]
    return trellis.total, torch.cat(durations[::-1], 1)
