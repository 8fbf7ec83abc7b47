"""The recursions over a `Trellis` in PyTorch, for any device. `_paths` describes their results."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import length_mask
from vlbr_torch.ops._scan import (
    IMPOSSIBLE,
    MAX,
    SUM,
    Method,
    Semiring,
    at_last_frame,
    chunk_size,
    is_chunked,
    restore_infinity,
    reverse_time,
    scan,
)
from vlbr_torch.ops._trellis import Trellis, shifted
from vlbr_torch.ops.traceback import follow_backpointers

#: Arcs of all frames that are held at once: few enough for a CPU's cache, or enough to fill a GPU.
_CPU_BLOCK, _DEVICE_BLOCK = 2**19, 2**25


def sum_paths(trellis: Trellis, method: Method) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood, the occupancy and each arc's expected count."""
    trellis = trellis.with_finite_scores()
    forward, offsets = _forward(trellis, SUM, method)
    backward = reverse_time(_forward(_mirrored(trellis), SUM, method)[0], trellis.lengths).flip(-1)
    ending = (at_last_frame(forward, trellis.lengths) + trellis.final).logsumexp(-1)
    total = _total(trellis, ending, offsets)

    undefined = total.isnan()[:, None]
    occupancy = (forward + backward - trellis.emission).softmax(-1)
    occupancy.masked_fill_(undefined[..., None], torch.nan)
    occupancy.masked_fill_(total.isneginf()[:, None, None] | ~trellis.cells(), 0)
    counts = torch.zeros_like(trellis.arcs)
    for before, after in _blocks(trellis):
        shares = _shares(trellis, forward[:, before])
        counts += shares.mul_(trellis.at_targets(occupancy[:, after])).sum(1)
    return total, occupancy, counts.masked_fill_(undefined, torch.nan)


def covariances(
    trellis: Trellis, occupancy: Tensor, by_occupancy: Tensor, by_counts: Tensor, method: Method
) -> tuple[Tensor, Tensor]:
    """The gradients through occupancy and counts. Autograd can differentiate them in turn."""
    trellis = trellis.with_finite_scores()
    shares = _shares(trellis, _forward(trellis, SUM, method)[0][:, :-1])
    cells = trellis.cells()
    rewards = by_occupancy.where(cells, 0)

    # The reward that a path has gathered if it is in each state, less the mean over all paths.
    gathered: list[Tensor] = []
    for t, (reward, weight) in enumerate(zip(rewards.unbind(1), occupancy.unbind(1), strict=True)):
        if t:
            carried = trellis.at_sources(gathered[-1]) + by_counts
            reward = reward + trellis.sum_into(shares[:, t - 1] * carried)
        gathered.append(reward - (reward * weight).sum(-1, keepdim=True))
    expected = torch.stack(gathered, 1)

    carried = trellis.at_sources(expected[:, :-1]) + by_counts[:, None]
    excess = carried - trellis.at_targets(trellis.sum_into(shares * carried))
    flows = shares * trellis.at_targets(occupancy[:, 1:]) * excess
    time = torch.arange(occupancy.shape[1], device=occupancy.device)
    is_last = (time == trellis.lengths[:, None] - 1)[..., None]
    own = (occupancy * expected).where(is_last, pad(trellis.sum_out_of(flows), (0, 0, 0, 1)))

    # Each frame's covariance is handed back along the arcs, as its occupancy is.
    frames, by_arcs = list(own.unbind(1)), flows.sum(1)
    for t in reversed(range(1, len(frames))):
        flow = shares[:, t - 1] * trellis.at_targets(frames[t])
        frames[t - 1], by_arcs = frames[t - 1] + trellis.sum_out_of(flow), by_arcs + flow
    return torch.stack(frames, 1).where(cells, 0), by_arcs


def find_path(
    trellis: Trellis, arc_noise: Tensor | None, final_noise: Tensor | None, method: Method
) -> tuple[Tensor, Tensor]:
    """The best score and its path or, with noise, the log-likelihood and a sampled path."""
    trellis = trellis.with_finite_scores()
    semiring = MAX if arc_noise is None else SUM
    scores, offsets = _forward(trellis, semiring, method)
    ending = at_last_frame(scores, trellis.lengths) + trellis.final
    total = _total(trellis, semiring.along(ending, -1), offsets)
    last = (ending if final_noise is None else ending + final_noise).argmax(-1)
    pointers = _backpointers(trellis, scores, arc_noise)
    path = follow_backpointers(pointers, last, trellis.lengths, method)
    return total, path.masked_fill_(~total.isfinite()[:, None], 0)


def search(trellis: Trellis, method: Method) -> tuple[Tensor, Tensor]:
    """The best scores in the last frame, and the backpointers."""
    trellis = trellis.with_finite_scores()
    scores, _ = _forward(trellis, MAX, method)
    last = restore_infinity(at_last_frame(scores, trellis.lengths))
    pointers = _backpointers(trellis, scores, None).masked_fill_(~trellis.cells(), 0)
    return last.masked_fill_(trellis.is_undefined()[:, None], torch.nan), pointers.long()


def _forward(trellis: Trellis, semiring: Semiring, method: Method) -> tuple[Tensor, Tensor]:
    """The ``(B, T, S)`` scores of reaching each state, and the ``(B, T)`` offsets taken off."""
    bands, bigram = trellis.split(trellis.arcs)
    stay, *moves = bands.unbind(1)

    def along_chain(scores: Tensor) -> Tensor:
        total = scores + stay
        for span, band in zip(trellis.spans[1:], moves, strict=True):
            total = semiring.pair(total, shifted(scores, span) + band)
        return total

    def round_loop(scores: Tensor) -> Tensor:
        by_phone = scores.unflatten(-1, (trellis.phones, -1))
        entering = semiring.along(by_phone[..., -1:] + bigram, -2)
        moved = torch.cat([entering[..., None], by_phone[..., :-1] + within], -1)
        return semiring.pair(scores + stay, moved.flatten(-2))

    if trellis.phones:
        within = bands[:, -1].unflatten(-1, (trellis.phones, -1))[..., 1:]
    step = round_loop if trellis.phones else along_chain
    emission, reach = trellis.emission, None if trellis.phones else trellis.spans[-1]
    per_cell = reach or max(trellis.size, trellis.phones**2) / chunk_size(emission.shape[1])
    chunked = is_chunked(method, emission.device, int(emission.numel() * per_cell))
    return scan(step, trellis.initial, emission, semiring, chunked=chunked, reach=reach)


def _mirrored(trellis: Trellis) -> Trellis:
    """With time and the order of states reversed. Its forward scores are the backward scores."""
    bands, bigram = trellis.split(trellis.arcs)
    pairs = zip(trellis.spans, bands.flip(-1).unbind(1), strict=True)
    arcs = [*(shifted(band, span) for span, band in pairs), bigram.mT.flatten(1).flip(1)]
    return trellis._replace(
        emission=reverse_time(trellis.emission, trellis.lengths).flip(-1),
        arcs=torch.cat(arcs, 1),
        initial=trellis.final.flip(-1),
        final=trellis.initial.flip(-1),
    )


def _total(trellis: Trellis, ending: Tensor, offsets: Tensor) -> Tensor:
    inside = length_mask(trellis.lengths, offsets.shape[1])
    total = restore_infinity(ending + offsets.where(inside, 0).sum(1))
    return total.masked_fill_(trellis.is_undefined(), torch.nan)


def _blocks(trellis: Trellis) -> Iterator[tuple[slice, slice]]:
    """Runs of frames, each with the run one frame later."""
    block = _CPU_BLOCK if trellis.arcs.is_cpu else _DEVICE_BLOCK
    step, count = max(1, block // max(1, trellis.arcs.numel())), trellis.emission.shape[1] - 1
    for start in range(0, count, step):
        stop = min(start + step, count)
        yield slice(start, stop), slice(start + 1, stop + 1)


def _shares(trellis: Trellis, before: Tensor) -> Tensor:
    """``(B, T, E)``: each arc's part in reaching its state from ``(B, T, S)`` forward scores."""
    scores = trellis.at_sources(before, IMPOSSIBLE) + trellis.arcs[:, None]
    bands, bigram = trellis.split(scores.detach())
    peak = bands.amax(-2)
    if trellis.phones:
        peak = peak.maximum(trellis.spread(bigram.amax(-2), 0, -torch.inf))
    behind = scores - trellis.at_targets(peak)
    weights = behind.clamp(min=-80).exp() * (behind > -80)  # an `exp` that underflows is slow
    return weights / trellis.at_targets(trellis.sum_into(weights))


def _backpointers(trellis: Trellis, scores: Tensor, noise: Tensor | None) -> Tensor:
    """``(B, T, S)``. Of equally good arcs, the first among the E wins."""
    bands, bigram = trellis.split(trellis.arcs[:, None])
    state = torch.arange(trellis.size, device=scores.device, dtype=torch.int32)
    pointers = torch.zeros_like(scores, dtype=torch.int32)
    for before, after in _blocks(trellis):
        sources, chosen = scores[:, before], pointers[:, after]
        for a, span in enumerate(trellis.spans):
            rival = shifted(sources, span) + bands[:, :, a]
            if noise is not None:
                rival += noise[:, after, a, None]
            if span == 0:
                best = rival
                chosen.copy_(state)
            else:
                torch.where(rival > best, (state - span).clamp_(min=0), chosen, out=chosen)
                best.clamp_(min=rival)
        if trellis.phones:
            exits = trellis.exits(sources)
            if noise is not None:
                exits = exits + noise[:, after, len(trellis.spans) :]
            rival, phone = (exits[..., None, :] + bigram.mT.contiguous()).max(-1)
            entries, source = trellis.entries(chosen), trellis.exits(state)[phone]
            torch.where(rival > trellis.entries(best), source, entries, out=entries)
    return pointers
