"""The path of a recording of any length through the phones of its transcript.

The search runs in windows. Each is searched with a free end, its first two thirds are kept, and the
next starts from the state that was reached. So memory does not depend on the recording's length.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.phonetics.phones import PAUSE

#: Frames that a window settles, and those that it sees after them.
_SETTLED, _LOOK_AHEAD = 1000, 500
#: The most nats a frame by which a phone, and the pause, can fall short of the likeliest state.
#: The pause is the cheaper, so that it takes the speech that a transcript leaves out.
_WORST_PHONE, _WORST_PAUSE = 10.0, 3.0
#: Nats that a pause between words must gain, lest it take a stop's closure.
_PAUSE_COST = 4.0
#: Nats for ending before the transcript does: more than a whole window can cost.
_UNFINISHED = 2e4


class PhonePath(NamedTuple):
    """How T frames go through N phones.

    Attributes:
        positions: ``(T,)`` the phone of each frame on the best path, as its place among the N.
        ranks: ``(T,)`` how many phones of the set the recogniser finds likelier than that one.
        durations: ``(N,)`` frames in each phone, as a mean over all paths, and so not whole.
    """

    positions: Tensor
    ranks: Tensor
    durations: Tensor


def find_path(blocks: Iterable[Tensor], phones: Sequence[int]) -> PhonePath:
    """Search consecutive ``(T, phones, states)`` log posteriors.

    ``phones`` begin and end with a pause. Every pause is optional, and no two are neighbours. If
    the frames run out, the path ends before the last phone that is no pause.
    """
    sequence = torch.tensor(phones)
    durations = torch.zeros(len(phones), dtype=torch.float64)
    positions, ranks, state = [], [], None
    for log_posterior, is_last in _windows(blocks):
        frames, _, states = log_posterior.shape
        # A frame goes on by one state at most, and half of the phones can be skipped pauses.
        first = (state or 0) // states
        reachable = sequence[first : first + 2 * (frames // states + 2)]
        trellis = _trellis(log_posterior, reachable)
        size = states * len(reachable)
        starts = [0, states] if state is None else [state % states]
        trellis["initial"] = _only(starts, size)
        # The best path ends with the transcript if any can, and otherwise wherever it likes.
        final = torch.full((1, size), -_UNFINISHED)
        if is_last and first + len(reachable) == len(phones):
            final = final.maximum(_only([size - 1, size - 1 - states], size))
        _, path = ops.viterbi(**trellis, final=final, skip_span=states + 1)

        # The frame after the settled ones is the next window's first.
        settled = frames if is_last else _SETTLED
        path = path[0, : settled + 1]
        occupancy = _occupancy(trellis, path, states)[:settled]
        durations[first : first + occupancy.shape[1]] += occupancy.sum(0)
        places = path[:settled] // states
        by_phone = log_posterior[:settled].logsumexp(2)
        ranks.append((by_phone > by_phone.gather(1, reachable[places, None])).sum(1))
        positions.append(first + places)
        state = first * states + int(path[-1])
    return PhonePath(torch.cat(positions), torch.cat(ranks), durations)


def _windows(blocks: Iterable[Tensor]) -> Iterator[tuple[Tensor, bool]]:
    """Windows that start `_SETTLED` frames apart, and whether each is the last."""
    held = torch.zeros(0)
    for block in blocks:
        held = torch.cat([held, block.float().cpu()])
        while len(held) > _SETTLED + _LOOK_AHEAD:
            yield held[: _SETTLED + _LOOK_AHEAD], False
            held = held[_SETTLED:]
    yield held, True


def _trellis(log_posterior: Tensor, phones: Tensor) -> dict[str, Any]:
    """The scores of a chain of these phones' states, as a batch of one for `ops.viterbi`."""
    states = log_posterior.shape[2]
    shortfall = log_posterior - log_posterior.amax((1, 2), keepdim=True)
    shortfall = shortfall.clamp_min(-_WORST_PHONE)
    shortfall[:, PAUSE] = shortfall[:, PAUSE].amax(1, keepdim=True)
    # A pause's last state is no cheaper than a phone. So it costs more to end a pause in the midst
    # of speech, and a short word is not drawn to its likeness in what the transcript leaves out.
    shortfall[:, PAUSE, :-1].clamp_min_(-_WORST_PAUSE)

    stay, advance, skip = torch.zeros(3, 1, states * len(phones))
    inner_pauses = states * (1 + (phones[1:-1] == PAUSE).nonzero()[:, 0])
    advance[0, inner_pauses - 1] = -_PAUSE_COST
    skip.fill_(-torch.inf)[0, inner_pauses + states] = 0
    emission = shortfall[:, phones].flatten(1)[None]
    return {"emission": emission, "stay": stay, "advance": advance, "skip": skip}


def _occupancy(trellis: dict[str, Any], path: Tensor, states: int) -> Tensor:
    """``(T, phones)`` probabilities, over the paths that end as the best one ``(T,)`` does."""
    last = int(path[-1])
    size = states * (last // states + 1)
    passed = {name: scores[..., :size] for name, scores in trellis.items()}
    passed["emission"] = passed["emission"][:, : len(path)]
    _, posterior = ops.forward_backward(**passed, final=_only([last], size), skip_span=states + 1)
    return posterior[0].unflatten(1, (-1, states)).sum(2)


def _only(allowed: Sequence[int], size: int) -> Tensor:
    """``(1, size)`` scores that forbid all other states."""
    scores = torch.full((1, size), -torch.inf)
    scores[0, [state for state in allowed if state >= 0]] = 0
    return scores
