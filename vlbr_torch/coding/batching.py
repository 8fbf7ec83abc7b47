"""Batches of similar length under a memory budget."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from vlbr_torch.message import GRID
from vlbr_torch.ops.batching import length_batches

#: Longer recordings are analysed and synthesised in blocks of this many samples, some 20 s.
BLOCK = 128 * GRID

#: Samples in a padded batch. A CPU is fastest on what fits its caches; a GPU wants to be filled.
_CPU_BUDGET, _DEVICE_BUDGET = 1 << 19, 1 << 24
#: A CPU starts another batch in about the time that it takes over this many samples of padding.
_CPU_PADDING = 1 << 14
#: What a shorter item counts as: it is padded to whole frames, and each frame to a transform.
_LEAST = 2048

Item = TypeVar("Item")
Result = TypeVar("Result")


def batch_budget(device: torch.device) -> int:
    """The most samples in a padded batch."""
    return _CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET


def batches(lengths: Sequence[int], device: torch.device) -> list[list[int]]:
    """Positions in ``lengths``, grouped so that each group, padded, is within the budget."""
    budget = batch_budget(device)
    most_padding = _CPU_PADDING if device.type == "cpu" else math.inf
    padded_lengths = [max(length, _LEAST) for length in lengths]
    return length_batches(padded_lengths, budget, most_padding=most_padding)


def halving(work: Callable[[Sequence[Item]], list[Result]], batch: Sequence[Item]) -> list[Result]:
    """``work(batch)``, or its results for each half in turn if the device's memory runs out."""
    try:
        return work(batch)
    except torch.OutOfMemoryError:
        if len(batch) == 1:
            raise
    # The error is over by now, and so the tensors that its traceback held have been freed.
    half = len(batch) // 2
    return halving(work, batch[:half]) + halving(work, batch[half:])


def in_batches(
    work: Callable[[Sequence[Item]], list[Result]],
    items: Sequence[Item],
    lengths: Sequence[int],
    device: torch.device,
) -> list[Result]:
    """A result for each item, in order. ``work`` is given `batches`, with `halving`."""
    results: dict[int, Result] = {}
    for group in batches(lengths, device):
        results.update(zip(group, halving(work, [items[index] for index in group]), strict=True))
    return [results[index] for index in range(len(items))]
