"""Systems that were measured on the same recordings, each against the first."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vlbr_torch.evaluation.metrics.distances import Interval, bootstrap
from vlbr_torch.evaluation.tables import as_csv, as_markdown

#: In the picture's metadata, where it tells an earlier plot from a file of the user's.
PICTURE_TITLE = "Runs compared, by vlbr-torch"

_PANEL_INCHES, _ROW_INCHES = 2.6, 0.3


class Column(NamedTuple):
    """A figure's title, its format, and the weight of each recording in its mean."""

    title: str
    digits: str = ".2f"
    weights: Sequence[float] | None = None


@dataclass(frozen=True)
class PairedTable:
    """Means and paired differences from the first system, with 95 % confidence intervals.

    Attributes:
        heading: What the systems are, as the title of the first column.
        values: By system and then by figure, a value for each recording, in one order.
        columns: The figures to show.
        settings: By column and then by system, what tells the systems apart.
        interval: Makes a mean and its interval of values and their weights.
    """

    heading: str
    values: Mapping[str, Mapping[str, Sequence[float]]]
    columns: Mapping[str, Column]
    settings: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    interval: Callable[[Sequence[float], Sequence[float] | None], Interval] = bootstrap

    @property
    def recordings(self) -> int:
        """How many values each mean is taken over."""
        first = next(iter(self.values.values()))
        return len(first[next(iter(self.columns))])

    def mean(self, system: str, figure: str) -> Interval:
        """A system's figure for the set."""
        return self.interval(self.values[system][figure], self.columns[figure].weights)

    def difference(self, system: str, figure: str) -> Interval:
        """By how much that is above the first system's, recording by recording."""
        first = next(iter(self.values.values()))
        pairs = zip(self.values[system][figure], first[figure], strict=True)
        return self.interval([own - other for own, other in pairs], self.columns[figure].weights)

    def markdown(self) -> str:
        """A row for each system, and then one for each difference."""
        first, *others = self.values
        rows = []
        for system in self.values:
            settings = [str(column[system]) for column in self.settings.values()]
            rows.append([system, *settings, *self._cells(self.mean, system)])
        for system in others:
            blanks = [""] * len(self.settings)
            rows.append([f"{system} − {first}", *blanks, *self._cells(self.difference, system)])
        titles = [column.title for column in self.columns.values()]
        return as_markdown([self.heading, *self.settings, *titles], rows)

    def csv(self) -> bytes:
        """A row for each system. A figure has six columns, from ``X`` to ``X_difference_high``."""
        rows = []
        for system in self.values:
            row: dict[str, object] = {self.heading: system}
            row |= {key: column[system] for key, column in self.settings.items()}
            for figure in self.columns:
                for name, measure in (figure, self.mean), (f"{figure}_difference", self.difference):
                    mean, low, high = (round(value, 4) for value in measure(system, figure))
                    row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return as_csv(rows)

    def plot(self, image_format: str) -> bytes:
        """A panel for each figure, and under it one for the differences."""
        first, *others = self.values
        levels = [(list(self.values), self.mean), (others, self.difference)][: 1 + bool(others)]
        heights = [0.9 + _ROW_INCHES * len(systems) for systems, _ in levels]
        picture = Figure(
            (2 + _PANEL_INCHES * len(self.columns), sum(heights)), layout="constrained"
        )
        grid = picture.subplots(
            len(levels), len(self.columns), sharey="row", squeeze=False, height_ratios=heights
        )
        for panels, (systems, measure) in zip(grid, levels, strict=True):
            for axes, (figure, column) in zip(panels, self.columns.items(), strict=True):
                _draw(axes, systems, [measure(system, figure) for system in systems])
                axes.set_xlabel(column.title)
        if others:
            for axes in grid[1]:
                axes.axvline(0, color="black", linewidth=0.8)
            grid[1, 0].set_title(f"Difference from {first}", loc="left", size=10, parse_math=False)
        image = io.BytesIO()
        picture.savefig(image, format=image_format, dpi=130, metadata={"Title": PICTURE_TITLE})
        return image.getvalue()

    def _cells(self, measure: Callable[[str, str], Interval], system: str) -> list[str]:
        columns = self.columns.items()
        return [f"{measure(system, figure):z{column.digits}}" for figure, column in columns]


def _draw(axes: Axes, systems: Sequence[str], intervals: Sequence[Interval]) -> None:
    means, lows, highs = zip(*intervals, strict=True)
    places = range(len(systems))
    axes.hlines(places, lows, highs)
    axes.plot(means, places, "o")
    axes.set_yticks(places, systems, parse_math=False)
    axes.set_ylim(len(systems) - 0.5, -0.5)
    axes.locator_params("x", nbins=4)
    axes.grid(axis="x", alpha=0.3)
