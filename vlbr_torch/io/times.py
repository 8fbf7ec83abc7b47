"""The columns of a table that say where in its recording a row lies."""

import math
import re
from collections.abc import Mapping, Sequence

from vlbr_torch.errors import VlbrError

#: A start and an end, in seconds.
Span = tuple[float, float]

_MILLISECONDS = "ms|msecs?|millis|milliseconds"
_UNIT = rf"(time)?(s|secs?|seconds|{_MILLISECONDS})?"
_TITLES = {
    "start": rf"(start|begin|onset|tmin|xmin){_UNIT}",
    "end": rf"(end|stop|tmax|xmax){_UNIT}",
    "offset": rf"offset{_UNIT}",
    "duration": rf"(duration|dur){_UNIT}",
}
_TIME = re.compile(r"(?:(?:(\d{1,9}):)?(\d{1,9}):)?((?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


def time_columns(titles: Sequence[str]) -> dict[str, int]:
    """The places of ``start`` and of ``end`` or ``duration``, among titles of small letters alone.

    An offset is the end of what has an onset, and otherwise the start, as in NeMo.

    >>> time_columns(["file", "onset", "offset"]), time_columns(["file", "duration"])
    ({'start': 1, 'end': 2}, {})
    """
    columns = {
        key: place
        for key, pattern in _TITLES.items()
        for place, title in enumerate(titles)
        if re.fullmatch(pattern, title)
    }
    if "offset" in columns:
        columns.setdefault("end" if "start" in columns else "start", columns.pop("offset"))
        return columns
    return columns if "start" in columns and len(columns) > 1 else {}


def read_span(cells: Mapping[str, str], titles: Mapping[str, str], source: str) -> Span | None:
    """A row's span, from its cells and their titles by the keys of `time_columns`.

    A missing offset is 0, and a missing end is the recording's. With no times, there is no span.
    """
    times = {
        key: _seconds(cells[key], titles[key], source) for key in _TITLES if cells.get(key, "")
    }
    if not times:
        return None
    if "start" not in times and "end" in times:
        raise VlbrError(f"{source}: has an end and no start")
    start = times.get("start", 0.0)
    return start, times.get("end", round(start + times.get("duration", math.inf), 6))


def overlap(first: Span | None, second: Span | None) -> bool:
    """Whether two spans of a recording share more than a rounding error. None is all of it."""
    if first is None or second is None:
        return True
    return first == second or min(first[1], second[1]) - max(first[0], second[0]) > 0.05


def _seconds(cell: str, title: str, source: str) -> float:
    if not (match := _TIME.fullmatch(cell)):
        raise VlbrError(
            f"{source}: `{title}` is {cell[:40]!r}, and not a time such as 75.5 or 1:15.5; "
            "give the column another title if it is no time within the recording"
        )
    hours, minutes, number = match.groups("0")
    seconds = 3600 * int(hours) + 60 * int(minutes) + float(number.replace(",", "."))
    is_milliseconds = re.search(rf"({_MILLISECONDS})\W*$", title.lower())
    return seconds / 1000 if is_milliseconds else seconds
