"""Forward-backward and Viterbi for left-to-right chains with explicit durations.

The recursion runs over states, taking all frames at once, so its operator calls do not grow with T.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import check_axes, check_floats, expanded, length_mask, resolve_lengths
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Semiring,
    finite,
    gumbel_noise,
    nan_where,
    restore_infinity,
)
from vlbr_torch.ops._topology import chain_ends, skips_by_span
from vlbr_torch.ops.modes import compilable, full_precision


@compilable
@full_precision
def hsmm_forward_backward(
    emission: Tensor,
    duration: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int | Sequence[int] = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Sum over all ways to divide the frames among the states, in order.

    Args:
        emission: ``(B, T, S)`` log score of each frame in each state.
        duration: ``(B, S, D)`` or ``(S, D)`` log score of a state lasting 1 to D frames.
        lengths: ``(B,)`` frames in each utterance.
        states: ``(B,)`` states in each chain.
        skip: ``(B, S)`` or ``(S,)`` log score of entering ``s`` from ``s - skip_span``, where to
            enter it from ``s - 1`` is free. With N spans, a stack of N such tensors.
        skip_span: One more than the number of states that a skip passes over, or several such.
        initial: ``(B, S)`` score of starting in each state. By default only the first may start.
        final: ``(B, S)`` score of ending in each state. By default only the last may end.

    Returns:
        The ``(B,)`` log-likelihood, the ``(B, T, S)`` probability of each state in each frame, and
        the ``(B, S, D)`` probability of each duration, all differentiable. What a state's durations
        lack of 1 is the probability that it is left out. Where no division exists the results are
        ``-inf``, zero and zero.

    >>> hsmm_forward_backward(torch.zeros(1, 3, 2), torch.zeros(2, 2))[2][0, 0]
    tensor([0.5000, 0.5000])
    """
    chain = _Chain(emission, duration, lengths, states, skip, skip_span, initial, final, SUM)
    count, size = emission.shape[1:]
    time = torch.arange(count, device=emission.device)
    is_last = (time == chain.lengths[:, None] - 1) & ~chain.total.isneginf()[:, None]
    # For each state, the probability that a frame is its last.
    endings = list((chain.closing.softmax(0)[..., None] * is_last).unbind())
    occupancy, durations = [], []
    for state in reversed(range(size)):
        ending = endings[state]
        segments = chain.segments(state).softmax(-1) * ending[..., None]
        starting = _sum_by_start(segments)
        durations.append(segments.sum(1))
        occupancy.append((starting - ending).cumsum(1) + ending)

        sources, arrivals = chain.arrivals(state)
        flows = [pad(starting[:, 1:], (0, 1))]
        if len(sources) > 1:
            flows = list((torch.stack(arrivals).softmax(0) * flows[0]).unbind())
        for source, flow in zip(sources, flows, strict=False):
            endings[source] = endings[source] + flow
    occupied = torch.stack(occupancy[::-1], -1)
    # Rounding leaves differences a hair below zero. Lift them, but leave the gradient alone.
    occupied = (occupied - occupied.detach().clamp(max=0)).where(chain.inside[..., None], 0)
    lasting = pad(torch.stack(durations[::-1], 1), (0, duration.shape[-1] - chain.longest))
    return chain.total, occupied, lasting


@compilable
@full_precision
def hsmm_viterbi(
    emission: Tensor,
    duration: Tensor,
    lengths: Tensor | None = None,
    states: Tensor | None = None,
    *,
    skip: Tensor | None = None,
    skip_span: int | Sequence[int] = 2,
    initial: Tensor | None = None,
    final: Tensor | None = None,
    sample: bool = False,
) -> tuple[Tensor, Tensor]:
    """The best division. The other arguments are those of :func:`hsmm_forward_backward`.

    Args:
        sample: Draw the division from the posterior instead, with torch's generator.

    Returns:
        The ``(B,)`` differentiable score and the ``(B, S)`` frames in each state, zero in padding
        and in a state that is left out. Where no division exists they are ``-inf`` and zero.

    >>> hsmm_viterbi(torch.zeros(1, 3, 2), torch.tensor([[0.0, 1.0], [0.0, 0.0]]))
    (tensor([1.]), tensor([[2, 1]]))
    """
    semiring = SUM if sample else MAX
    chain = _Chain(emission, duration, lengths, states, skip, skip_span, initial, final, semiring)
    log_probabilities = []

    def choose(scores: Tensor, is_taken: Tensor) -> Tensor:
        """``(B, 1)``: one of ``(B, N)`` alternatives. It counts where it ``is_taken``."""
        if not sample:
            return scores.argmax(1, keepdim=True)
        choice = (scores + gumbel_noise(scores, *scores.shape)).argmax(1, keepdim=True)
        log_probabilities.append(scores.log_softmax(1).gather(1, choice).where(is_taken, 0))
        return choice

    # Going back, `end` counts the frames that are left, and `current` is the state that ends them.
    end = chain.lengths.where(chain.total.isfinite(), 0)[:, None]
    current = choose(chain.closing.T, end > 0)
    back = torch.arange(1, chain.longest + 1, device=emission.device)
    durations = []
    for state in reversed(range(emission.shape[2])):
        is_here, start = (current == state) & (end > 0), (end - back).clamp(min=0)
        scores = chain.emission[state].gather(1, start).cumsum(1) + chain.duration[state]
        scores = (scores + chain.starts[state].gather(1, start)).where(back <= end, IMPOSSIBLE)
        durations.append((choose(scores, is_here) + 1) * is_here)
        end = end - durations[-1]

        sources, arrivals = chain.arrivals(state)
        previous = torch.full_like(current, state - 1)
        if len(sources) > 1:
            frame = (end - 1).clamp(min=0)
            scores = torch.cat([arrival.gather(1, frame) for arrival in arrivals], 1)
            choice = choose(scores, is_here & (end > 0))
            for number, source in enumerate(sources):
                previous = previous.masked_fill(choice == number, source)
        current = previous.where(is_here, current)
    score = chain.total + torch.cat(log_probabilities, 1).sum(1) if sample else chain.total
    return score, torch.cat(durations[::-1], 1)


class _Chain:
    """The forward scores: for each state, ``(B, T)`` of starting and of ending with each frame."""

    def __init__(
        self,
        emission: Tensor,
        duration: Tensor,
        lengths: Tensor | None,
        states: Tensor | None,
        skip: Tensor | None,
        skip_span: int | Sequence[int],
        initial: Tensor | None,
        final: Tensor | None,
        semiring: Semiring,
    ) -> None:
        check_floats("emission", emission, "B, T > 0, S > 0")
        check_axes("duration", duration, "..., D > 0")
        batch, count, size = emission.shape
        duration = expanded("duration", duration, (batch, size, duration.shape[-1]))
        self.lengths = resolve_lengths(lengths, emission)
        states = resolve_lengths(states, emission, 2, "states")
        self.inside, exists = length_mask(self.lengths, count), length_mask(states, size)

        def by_state(scores: Tensor) -> Tensor:
            """``(B, S)`` as finite ``(S, B, 1)``."""
            return finite(scores.where(exists, IMPOSSIBLE)).T[..., None]

        initial, final = (by_state(x) for x in chain_ends(emission, states, initial, final))
        skips = skips_by_span(skip, skip_span, (batch, size))
        self.skips = [(span, by_state(scores)) for span, scores in skips]
        emission = finite(emission.where(self.inside[..., None] & exists[:, None], IMPOSSIBLE))
        # Scores relative to each frame's best stay small enough for float32.
        peaks = emission.detach().amax(-1).where(self.inside, 0)
        self.emission = (emission - peaks[..., None]).permute(2, 0, 1).contiguous().unbind()
        self.longest = min(duration.shape[-1], count)
        duration = duration[..., : self.longest].where(exists[..., None], IMPOSSIBLE)
        self.duration = finite(duration).unbind(1)

        self.starts: list[Tensor] = []
        self.ends: list[Tensor] = []
        for state in range(size):
            arrival, *rivals = self.arrivals(state)[1] or [torch.full_like(peaks, IMPOSSIBLE)]
            for rival in rivals:
                arrival = semiring.pair(arrival, rival)
            self.starts.append(torch.cat([initial[state], arrival], 1)[:, :-1])
            self.ends.append(finite(semiring.along(self.segments(state), -1)))

        last = (self.lengths - 1).clamp(min=0)[:, None].expand(size, -1, -1)
        #: ``(S, B)``: the score of each state being the one that ends the utterance.
        self.closing = (torch.stack(self.ends).gather(2, last) + final)[..., 0]
        total = semiring.along(self.closing, 0) + peaks.sum(1)
        total = restore_infinity(total).masked_fill((self.lengths == 0) & (states == 0), 0)
        self.total = nan_where(total == math.inf, total)

    def arrivals(self, state: int) -> tuple[list[int], list[Tensor]]:
        """The states that lead to ``state``, and the ``(B, T)`` scores of coming from each."""
        sources, scores = ([state - 1], [self.ends[state - 1]]) if state else ([], [])
        for span, skip in self.skips:
            if span <= state:
                sources.append(state - span)
                scores.append(self.ends[state - span] + skip[state])
        return sources, scores

    def segments(self, state: int) -> Tensor:
        """``(B, T, D)`` score of ``state`` lasting ``d + 1`` frames, of which ``t`` is the last."""
        emitted = self._history(self.emission[state]).cumsum(-1)
        return emitted + self._history(self.starts[state]) + self.duration[state][:, None]

    def _history(self, x: Tensor) -> Tensor:
        return pad(x, (self.longest - 1, 0), value=IMPOSSIBLE).unfold(1, self.longest, 1).flip(-1)


def _sum_by_start(segments: Tensor) -> Tensor:
    """``(B, T)``: the sum over ``d`` of ``segments[:, t + d, d]``."""
    batch, count, longest = segments.shape
    time = torch.arange(count, device=segments.device)[:, None]
    last = time + torch.arange(longest, device=segments.device)
    return pad(segments, (0, 0, 0, longest)).gather(1, last.expand(batch, -1, -1)).sum(-1)
