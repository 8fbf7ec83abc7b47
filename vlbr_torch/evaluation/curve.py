"""The picture of quality against bit rate."""

import io
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from vlbr_torch.evaluation.metrics.distances import Interval

#: In the picture's metadata, where it tells an earlier plot from a file of the user's.
PICTURE_TITLE = "Quality against bit rate, by vlbr-torch"

_FAMILIES = {"codec2": "Codec 2, nominal rate", "mimi": "Mimi, nominal rate"}
_MARKERS = "os^Dv<>p"
_COLUMNS, _PANEL_INCHES = 3, (4.2, 3.2)


class Point(NamedTuple):
    """A system's figures, by their titles. Points with the same ``line`` are joined.

    One whose rate is NaN, as the originals' is, is drawn as a level.
    """

    line: str
    bits_per_second: float
    figures: Mapping[str, Interval]


def line_of(system: str) -> str:
    """The line that one of our rates, or one of a peer's, lies on."""
    return _FAMILIES.get(system.partition("-")[0], "vlbr-torch, whole files")


def draw_curves(points: Sequence[Point], caption: str, image_format: str = "png") -> bytes:
    """A panel for each figure, with bars for the intervals."""
    titles = list(dict.fromkeys(title for point in points for title in point.figures))
    lines = defaultdict(list)
    for point in points:
        lines[point.line].append(point)
    rows = math.ceil(len(titles) / _COLUMNS)
    columns = math.ceil(len(titles) / rows)
    width, height = _PANEL_INCHES
    figure = Figure((max(columns, 2) * width, rows * height + 0.7), layout="constrained")

    handles = {}
    for place, title in enumerate(titles, 1):
        axes = figure.add_subplot(rows, columns, place, xlabel="bit/s", ylabel=title, xscale="log")
        for index, (label, line) in enumerate(lines.items()):
            known = [(rate, figures[title]) for _, rate, figures in line if title in figures]
            if known:
                handles[label] = _draw_line(axes, sorted(known), index)
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 4, 7)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.3)
    legend = figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns + 1)
    for text in (*legend.get_texts(), figure.suptitle(caption, fontsize=9)):
        text.set_parse_math(False)

    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=130, metadata={"Title": PICTURE_TITLE})
    return image.getvalue()


def _draw_line(axes: Axes, points: Sequence[tuple[float, Interval]], index: int) -> Artist:
    rates, intervals = zip(*points, strict=True)
    means, lows, highs = zip(*intervals, strict=True)
    colour = f"C{index}"
    if math.isnan(rates[0]):
        axes.axhspan(lows[0], highs[0], color=colour, alpha=0.1, linewidth=0)
        return axes.axhline(means[0], color=colour, linestyle="--")
    axes.vlines(rates, lows, highs, color=colour)
    return axes.plot(rates, means, color=colour, marker=_MARKERS[index % len(_MARKERS)])[0]
