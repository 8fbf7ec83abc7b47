"""The detail layer. When reading, what is ``given`` is empty.

A code's probability depends on no code of a higher index, so cutting the rows shorter leaves the
cost of what remains as it was.
"""

from collections.abc import Sequence

import numpy as np

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.channel import Channel
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.message import DETAIL_HOP, DETAIL_LIMIT
from vlbr_torch.phonetics.phones import PAUSE

Rows = Sequence[tuple[int, ...]]


def full_rows(rows: Rows) -> int:
    """The row from which the last code is zero."""
    count = len(rows)
    while count and not rows[count - 1][-1]:
        count -= 1
    return count


def code_detail(
    channel: Channel, timeline: Timeline, depth: int, full: int, given: Rows
) -> tuple[tuple[int, ...], ...]:
    """Rows of ``depth`` codes. From row ``full`` on, the last code is zero and is not sent."""
    times = np.arange(frame_count(timeline.samples, DETAIL_HOP)) * DETAIL_HOP
    phones = timeline.phones[timeline.position(times + DETAIL_HOP // 2)].tolist()
    places = row_places(timeline).tolist()
    rows = []
    above = (0,) * depth
    for index, (phone, place) in enumerate(zip(phones, places, strict=True)):
        wanted = given[index] if given else above
        row, size = [], 0
        for k in range(depth if index < full else depth - 1):
            context = (place, k, min(2 * size // k, 3) if k else 0, above[k], phone)
            code = channel.symbol("detail", context, wanted[k] + DETAIL_LIMIT) - DETAIL_LIMIT
            size += abs(code)
            row.append(code)
        above = tuple(row) if index < full else (*row, 0)
        rows.append(above)
    return tuple(rows)


def row_places(timeline: Timeline) -> np.ndarray:
    """For each row: 0 if it holds speech, or else how many rows away speech is, up to 4."""
    times = np.arange(frame_count(timeline.samples, DETAIL_HOP)) * DETAIL_HOP
    reach = np.arange(4)[:, None] * DETAIL_HOP
    speech = timeline.covered(timeline.phones != PAUSE, times - reach, times + DETAIL_HOP + reach)
    return (speech == 0).sum(axis=0)
