"""Grouping sequences of similar length into padded batches of bounded size."""

import math
from collections.abc import Sequence


def length_batches(
    lengths: Sequence[int],
    budget: int,
    widths: Sequence[int] | None = None,
    most_padding: float = math.inf,
) -> list[list[int]]:
    """Positions in ``lengths``, in groups from the shortest to the longest.

    Args:
        lengths: Of the sequences.
        budget: The most cells in a padded batch: its number of sequences, times the greatest
            length, times the greatest width. A sequence that is too large gets a batch of its own.
        widths: Of the sequences, if they are padded in a second dimension too.
        most_padding: The most frames of padding in a batch.

    >>> length_batches([9, 2, 3, 10], budget=20)
    [[1, 2], [0, 3]]
    """
    sizes = list(zip(lengths, widths or [1] * len(lengths), strict=True))
    groups: list[list[int]] = []
    frames = widest = 0  # of the last group
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        length, width = sizes[index]
        frames, widest = frames + length, max(widest, width)
        padded = (len(groups[-1]) + 1) * length if groups else math.inf
        if padded * widest <= budget and padded - frames <= most_padding:
            groups[-1].append(index)
        else:
            groups.append([index])
            frames, widest = length, width
    return groups
