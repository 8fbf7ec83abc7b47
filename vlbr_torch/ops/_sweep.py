"""The sequential recursions behind `chain`, a block of frames at a time in reused buffers.

Both start from the scores of the best paths, which need no logarithm. The sum over all paths into
a state is then the best one's probability times a gain, from 1 to the number of paths. Gains fit
in floating point however far the states' scores lie apart, so they are summed as they are, and
moved into the scores after each block. None of this is differentiable.

An operator call costs more than a frame's arithmetic, so all that can be is done for a whole block,
and the frames' views are made once. Arcs are in order of falling span here: the last is the stay.
"""

import math
from array import array
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from vlbr_torch.ops._batch import add_products, length_mask
from vlbr_torch.ops._scan import IMPOSSIBLE, Chain, at_last_frame, finite, restore_infinity
from vlbr_torch.ops.modes import untracked

#: Frames in a block. float32 holds a bit for each of the first, and a gain of 3 to the second.
_PATH_BLOCK, _SUM_BLOCK = 24, 48
_RESCALE_EVERY = 8

#: An arc this many nats behind the best counts for nothing. `exp` is slow where it underflows.
_NEGLIGIBLE = {torch.float32: 80.0, torch.float64: 700.0}


class _BestScores:
    """Iterating gives each block's frames, with ``entries`` and ``best`` filled for them.

    Rows have a margin before each utterance's states, so that a shift is a view of the flat row.
    """

    def __init__(self, chain: Chain, frames: int) -> None:
        batch, count, size = chain.emission.shape
        self.chain, self.frames, self.margin = chain, min(frames, count - 1), chain.spans[-1]
        #: All frames but the first.
        self.blocks = [slice(t, min(t + frames, count)) for t in range(1, count, frames)]
        self.last = (chain.lengths - 1).clamp(min=0)
        shape, new = (batch, self.margin + size), chain.emission.new_full
        #: ``(frames, A, B, margin + S)``: the score of each arc and the frame that it enters.
        self.entries = new((self.frames, len(chain.spans), *shape), 0)
        #: The best of those. Before them lies an idle row, and after them the rescaled scores.
        self._rows = new((self.frames + 2, *shape), -math.inf)
        self.best, self.rescaled = self._rows[1:-1], self._rows[-1, :, self.margin :]
        self.offsets = new((-(-count // _RESCALE_EVERY), batch, 1), 0)
        first = finite(chain.emission[:, 0]) + chain.initial
        torch.sub(first, torch.amax(first, -1, True, out=self.offsets[0]), out=self.rescaled)
        #: Each utterance's scores in its last frame, before any rescaling there.
        self.ending = self.rescaled.clone()
        self._ends = set(self.last.tolist()) if self.last.is_cpu else None

    def __iter__(self) -> Iterator[slice]:
        chain, offsets, steps = self.chain, iter(self.offsets.unbind()[1:]), self._steps()
        emission, arcs = chain.emission.transpose(0, 1)[:, None], chain.arcs.flip(0)
        entries, best = self.entries[..., self.margin :], self.best[..., self.margin :]
        for block in self.blocks:
            count = block.stop - block.start
            torch.add(emission[block], arcs, out=entries[:count])
            for t, (sums, (leader, *rivals), row) in enumerate(steps[:count], 1):
                for entry, source in sums:
                    entry.add_(source)
                for rival in rivals:
                    leader = torch.maximum(leader, rival, out=row)
                if t % _RESCALE_EVERY == 0:
                    offset = torch.amax(row, -1, True, out=next(offsets))
                    torch.sub(row, offset.clamp_(min=IMPOSSIBLE), out=self.rescaled)
            if self.may_end(block):
                reached = at_last_frame(best.transpose(0, 1), self.within(block) + 1)
                self.ending = reached.where(self.last[:, None] >= block.start, self.ending)
            yield block

    def _steps(self) -> list[tuple[tuple[tuple[Tensor, Tensor], ...], list[Tensor], Tensor]]:
        """For each frame: flat entries with their sources, the entries to compare, and its row."""
        flat, (rows, width) = self._rows.flatten(), self._rows.flatten(1).shape
        order = [t - 1 if t % _RESCALE_EVERY else -1 for t in range(self.frames)]

        def sums(arcs: slice, span: int) -> list[tuple[Tensor, Tensor]]:
            entries = self.entries[:, arcs].flatten(2)
            shape = rows - 1, entries.shape[1], width
            sources = flat.as_strided(shape, (width, 1, 1), max(0, width - span)).unbind()
            return [(entry, sources[t]) for entry, t in zip(entries, order, strict=True)]

        groups = [sums(slice(-2, None), 1)]
        if self.entries.shape[1] > 2:
            groups.append(sums(slice(1), self.margin))
        rivals = map(list, zip(*self.entries[..., self.margin :].unbind(1), strict=True))
        frames = zip(*groups, strict=True), rivals, self.best[..., self.margin :]
        return list(zip(*frames, strict=True))

    def may_end(self, block: slice) -> bool:
        """False if no utterance ends in the block, and that is known without asking a device."""
        return self._ends is None or not self._ends.isdisjoint(range(block.start, block.stop))

    def within(self, block: slice) -> Tensor:
        """``(B,)``: which of the block's frames is nearest to each utterance's last."""
        return self.last.clamp(block.start, block.stop - 1) - block.start

    def offset(self) -> Tensor:
        """``(B,)``: all that rescaling has taken off ``ending``."""
        counted = length_mask((self.last - 1).clamp(min=0) // _RESCALE_EVERY + 1, len(self.offsets))
        return self.offsets[..., 0].T.where(counted, 0).sum(1)


def best_path(chain: Chain) -> Tensor:
    """The ``(B, T)`` states of the best path, on a CPU. Of equally good arcs, the shortest wins.

    A block's choices in a state are the bits of one integer, so that the way back can leap from
    each change of state to the one before.
    """
    batch, count, size = chain.emission.shape
    moves, width = len(chain.spans) - 1, chain.spans[-1] + size
    beaten, beaten_tensor = _integers(-(-(count - 1) // _PATH_BLOCK), moves * batch * width)
    with untracked(beaten_tensor):
        sweep = _BestScores(chain, _PATH_BLOCK)
        bits = chain.emission.new_tensor([1 << t for t in range(sweep.frames)])
        lost = chain.emission.new_empty(sweep.frames, moves, batch, width)  # faster than booleans
        for index, block in enumerate(sweep):
            frames = block.stop - block.start
            torch.lt(sweep.entries[:frames, 1:], sweep.best[:frames, None], out=lost[:frames])
            beaten_tensor[index] = bits[:frames] @ lost[:frames].flatten(1)
        ends = (sweep.ending + chain.final).argmax(-1).tolist()

    steps, steps_tensor = _integers(batch, count)
    plane, skip = batch * width, chain.spans[-1]
    for row, (last, state) in enumerate(zip(sweep.last.tolist(), ends, strict=True)):
        origin = (moves - 1) * plane + row * width + sweep.margin
        for start in range((last - 1) // _PATH_BLOCK * _PATH_BLOCK, -1, -_PATH_BLOCK):
            stays = origin + start // _PATH_BLOCK * moves * plane
            frame, before = min(_PATH_BLOCK, last - start), row * count + start
            while frame := (beaten[stays + state] & (1 << frame) - 1).bit_length():
                skipped = moves > 1 and beaten[stays + state - plane] >> frame - 1 & 1
                steps[before + frame] = span = skip if skipped else 1
                state -= span
                frame -= 1
        steps[row * count] = state
    return steps_tensor.cumsum(1)


def _integers(rows: int, columns: int) -> tuple[array, Tensor]:
    """Zeros that Python can index quickly, and the same memory as a tensor."""
    values = array("i", [0]) * (rows * columns + 1)
    return values, torch.frombuffer(values, dtype=torch.int32)[:-1].view(rows, columns)


def sum_paths(chain: Chain, counts: Tensor | None) -> tuple[Tensor, Tensor]:
    """The ``(B,)`` log-likelihood and ``(B, T, S)`` occupancy. Adds to ``(A, B, S)`` counts."""
    (batch, count, size), margin = chain.emission.shape, chain.spans[-1]
    gains = chain.emission.new_empty(count, batch, margin + size)
    total, occupancy = gains.new_empty(batch), gains.transpose(0, 1)[..., margin:]
    with untracked(total):
        flow = _Flow(sweep := _BestScores(chain, _SUM_BLOCK), gains)
        flow.forward()
        last_gains = at_last_frame(occupancy, chain.lengths)
        ending = finite(sweep.ending) + last_gains.log() + chain.final
        total.copy_(restore_infinity(ending.logsumexp(-1) + sweep.offset()))
        # In a flat row, one utterance's NaN would reach the next.
        ending = (ending.softmax(-1) / last_gains).where(total.isfinite()[:, None], 0)
        flow.hand_back(pad(ending, (margin, 0)), counts)
        if not total.is_cpu or total.isnan().any():
            inside = length_mask(chain.lengths, count)
            occupancy.masked_fill_((total.isnan()[:, None] & inside)[..., None], math.nan)
    return total, occupancy


class _Flow:
    """The linear recursions along the arcs, each weighted by its probability beside the best's."""

    def __init__(self, sweep: _BestScores, gains: Tensor) -> None:
        self.sweep, self.gains, self.spans = sweep, gains, sweep.chain.spans
        self.weights = gains.new_empty(len(self.spans), *gains.shape)
        #: A block's values, after those of the frame before it.
        self.rows = gains.new_empty(sweep.frames + 1, *gains.shape[1:])
        rows, width = self.rows.flatten(1), gains[0].numel()
        # Frame by frame and arc by arc: where it comes from, where it leads, and its weight.
        self.sources = _by_frame([rows[:-1, : max(0, width - span)] for span in self.spans])
        self.targets = _by_frame([rows[1:, span:] for span in self.spans])
        arcs = zip(self.weights.flatten(2), self.spans, strict=True)
        self.factors = _by_frame([weight[:, span:] for weight, span in arcs])

    def _views(self, block: slice) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        factors = self.factors[block.start * len(self.spans) : block.stop * len(self.spans)]
        return self.sources[: len(factors)], self.targets[: len(factors)], factors

    def forward(self) -> None:
        """Fill the weights and the ``(T, B, margin + S)`` gains."""
        sweep, margin = self.sweep, self.sweep.margin
        self.gains[0].fill_(1)
        for block in sweep:
            count, (sources, targets, factors) = block.stop - block.start, self._views(block)
            weights = self.weights[:, block]
            _weigh(sweep.entries[:count].unbind(1)[::-1], sweep.best[:count], weights)
            weights[..., :margin].zero_()
            self.rows.zero_()[0].fill_(1)
            add_products(targets, sources, factors)
            gains = self.gains[block].copy_(self.rows[1 : count + 1])
            gains[-1, :, :margin].fill_(1)
            sweep.rescaled.add_(gains[-1, :, margin:].log())

    def hand_back(self, ending: Tensor, counts: Tensor | None) -> None:
        """Turn the gains into occupancies, given the ratio of the two in each last frame."""
        sweep, gains, margin = self.sweep, self.gains, self.sweep.margin
        handed = torch.zeros_like(ending)  # the occupancy of the frame before the block last done
        for block in reversed(sweep.blocks):
            later = self.rows.zero_()[1 : block.stop - block.start + 1]
            if sweep.may_end(block):
                ends_here = (block.start <= sweep.last) & (sweep.last < block.stop)
                index = sweep.within(block)[None, :, None].expand(1, *ending.shape)
                later.scatter_(0, index, (ending * ends_here[:, None])[None])
            later[-1].addcdiv_(handed, gains[block.stop - 1])
            sources, targets, factors = self._views(block)
            add_products(sources[::-1], targets[::-1], factors[::-1])
            if counts is not None:
                before = gains[block.start : block.stop - 1]  # a block starts from gains of 1
                for arc, span in enumerate(self.spans):
                    flows = self.weights[arc, block].mul_(later)[..., margin:]
                    flows[1:].mul_(before.narrow(2, margin - span, flows.shape[2]))
                    counts[arc].add_(flows.sum(0))
            gains[block].mul_(later)
            handed.copy_(self.rows[0])
        torch.addcmul(handed, ending, (sweep.last == 0)[:, None], out=gains[0])


def _by_frame(arcs: list[Tensor]) -> list[Tensor]:
    return [view for frame in zip(*map(torch.unbind, arcs), strict=True) for view in frame]


def _weigh(entries: tuple[Tensor, ...], best: Tensor, weights: Tensor) -> None:
    """Fill ``weights`` with each entry's probability over the best's. Equals count as 1."""
    limit = _NEGLIGIBLE[best.dtype]
    if len(entries) == 2:  # one of the two is 1, which spares half the exponentials
        stay, move = weights
        odds = torch.sub(entries[1], entries[0], out=stay).nan_to_num_(0)
        torch.clamp(odds.clamp_(-limit, limit).exp_(), max=1, out=move)
        torch.div(move, odds, out=stay)
    else:
        for entry, weight in zip(entries, weights, strict=True):
            torch.sub(entry, best, out=weight).nan_to_num_(0).clamp_(min=-limit).exp_()
    torch.threshold_(weights, 2 * math.exp(-limit), 0)
