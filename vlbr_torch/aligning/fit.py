"""Whether a transcript is that of its recording, and where it is not.

A search finds a path for any text. What tells a wrong one is how the recogniser ranks the phones on
that path. Ranks, unlike scores, mean the same for every kind of recogniser.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.nn import functional

from vlbr_torch.aligning.search import PhonePath
from vlbr_torch.phonetics.phones import PAUSE

#: A phone is found if it is among this share of the likeliest phones in half of its frames.
_LIKELIEST = 0.1
#: Speech in a pause counts as phones of so many seconds that the transcript lacks.
_PHONE_SECONDS = 0.08
#: So many phones in a row that are not found are doubtful. Doubts this close are joined.
_DOUBTFUL_RUN, _JOINED_SECONDS = 4, 2.0


class Fit(NamedTuple):
    """The share of the phones that are found, and the stretches where none are, in seconds."""

    share: float
    doubtful: list[tuple[float, float]]


def judge_fit(path: PhonePath, phones: Sequence[int], set_size: int, frame_seconds: float) -> Fit:
    """Judge a path through ``phones``, which are of a set of ``set_size``."""
    is_likely = path.ranks < max(1, round(_LIKELIEST * set_size))
    is_pause = torch.tensor(phones)[path.positions] == PAUSE

    # The units are the phones, and the short parts that each pause is cut into.
    part = torch.arange(len(is_pause)) // max(1, round(_PHONE_SECONDS / frame_seconds))
    changes = (path.positions.diff() > 0) | ((part.diff() > 0) & is_pause[1:])
    unit = functional.pad(changes.cumsum(0), (1, 0))
    lengths = unit.bincount()
    is_found, ends = 2 * unit.bincount(is_likely.float()) >= lengths, lengths.cumsum(0)
    counted = ~(is_pause[ends - 1] & is_found)  # true silence says nothing of a transcript
    is_found = is_found[counted]
    spans = (frame_seconds * torch.stack([ends - lengths, ends], 1)[counted]).tolist()

    doubtful: list[tuple[float, float]] = []
    flags, counts = is_found.unique_consecutive(return_counts=True)
    for found, count, stop in zip(flags, counts.tolist(), counts.cumsum(0).tolist(), strict=True):
        if not found and count >= _DOUBTFUL_RUN:
            start, end = spans[stop - count][0], spans[stop - 1][1]
            if doubtful and start - doubtful[-1][1] < _JOINED_SECONDS:
                start = doubtful.pop()[0]
            doubtful.append((start, end))
    return Fit(float(is_found.float().mean()), doubtful)
