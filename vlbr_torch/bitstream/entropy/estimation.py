"""From counts to a table: back-off smoothing and pruning, both decided by leaving one out."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.entropy.rangecoder import TOTAL
from vlbr_torch.bitstream.entropy.tables import Context, Table

Floats = NDArray[np.float64]

_STRENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_DISCOUNTS = (0.0, 0.4, 0.8)
#: A row is stored only if it saves this many bits on the training messages, each event left out.
_MIN_SAVING = 3.0


def estimate(
    counts: Mapping[tuple[Context, int], int], prior: Floats, max_rows: int, floor: float = 0.0
) -> Table:
    """Fit a table to counts of ``(context, symbol)``, whose contexts are equally long.

    Each context's counts are discounted and interpolated with the distribution of the context one
    shorter, down to ``prior``, by the strength and discount that best predict each event from all
    the others.

    Args:
        prior: ``(symbols,)`` probabilities, for when nothing has been seen.
        max_rows: Only this many rows are kept: those that save the most bits.
        floor: The share of every row that is given to ``prior`` whatever the counts say.
    """
    if not counts:
        return Table(np.zeros((1, 1), np.int16), to_frequencies(prior[None]))
    events = np.array([(*context, symbol) for context, symbol in counts], dtype=np.int64)
    weights = np.array(list(counts.values()), dtype=np.float64)
    width, symbols = events.shape[1] - 1, events[:, -1]

    contexts, rows, savings = [], [], []
    group = np.zeros(len(events), np.int64)
    shorter = prior[None]
    left_out = in_use = prior[symbols]
    for length in range(width + 1):
        parent = group
        key = parent << 16 | (events[:, length - 1] & 0xFFFF) if length else parent
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        seen = np.zeros((len(first), len(prior)))
        np.add.at(seen, (group, symbols), weights)
        shorter, left_out = _smooth(seen, shorter[parent[first]], group, symbols, weights, left_out)
        saving = np.bincount(group, weights * np.log2(left_out / in_use))
        if length == 0:
            saving[:] = np.inf
        kept = saving >= _MIN_SAVING
        in_use = np.where(kept[group], left_out, in_use)
        context = np.zeros((kept.sum(), 1 + width), np.int16)
        context[:, 0] = length
        context[:, 1 : 1 + length] = events[first[kept], :length]
        contexts.append(context)
        rows.append(shorter[kept])
        savings.append(saving[kept])
    best = np.sort(np.argsort(-np.concatenate(savings), kind="stable")[:max_rows])
    probabilities = (1 - floor) * np.concatenate(rows)[best] + floor * prior
    return Table(np.concatenate(contexts)[best], to_frequencies(probabilities))


def _smooth(
    seen: Floats,
    shorter: Floats,
    group: NDArray[np.int64],
    symbols: NDArray[np.int64],
    weights: Floats,
    shorter_left_out: Floats,
) -> tuple[Floats, Floats]:
    """Each context's distribution, and each event's probability had it not been counted."""
    totals, kinds = seen.sum(axis=1), np.count_nonzero(seen, axis=1)
    others = seen[group, symbols] - 1
    other_total, other_kinds = totals[group] - 1, kinds[group] - (others == 0)

    def left_out(strength: float, discount: float) -> Floats:
        spread = (strength + discount * other_kinds) * shorter_left_out
        return (np.maximum(others - discount, 0) + spread) / (other_total + strength)

    strength, discount = max(
        product(_STRENGTHS, _DISCOUNTS), key=lambda pair: weights @ np.log(left_out(*pair))
    )
    spread = (strength + discount * kinds)[:, None] * shorter
    smoothed = (np.maximum(seen - discount, 0) + spread) / (totals + strength)[:, None]
    return smoothed, left_out(strength, discount)


def to_frequencies(probabilities: Floats) -> NDArray[np.int16]:
    """Round ``(rows, symbols)`` probabilities to positive integers that add up to ``TOTAL``."""
    spare = TOTAL - probabilities.shape[1]
    bounds = np.rint(np.cumsum(probabilities, axis=1) * spare)
    bounds[:, -1] = spare
    return (np.diff(bounds, axis=1, prepend=0) + 1).astype(np.int16)
