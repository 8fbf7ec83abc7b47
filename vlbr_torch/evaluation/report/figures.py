"""A report's systems side by side: ``figures.csv``, ``rate-quality.png`` and the printed table."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from vlbr_torch.evaluation.curve import Point, draw_curves, line_of
from vlbr_torch.evaluation.metrics.distances import Interval
from vlbr_torch.evaluation.scoring import CODEC_DISTORTION, ORIGINAL, QUALITY_FIGURES
from vlbr_torch.evaluation.tables import as_csv, as_markdown

Report = Mapping[str, Any]

_RATE = "bits_per_second"


def figures_csv(report: Report) -> bytes:
    """A row for each system: its means, the ends of their intervals, and what they came from."""
    rows = []
    for name, system in report["systems"].items():
        intervals = {_RATE: system[_RATE], **report["measures"][name]}
        intervals.pop(CODEC_DISTORTION, None)
        row = {"system": name} | {key: interval["mean"] for key, interval in intervals.items()}
        for key, interval in intervals.items():
            row |= {f"{key}_low": interval["low"], f"{key}_high": interval["high"]}
        row |= {key: system[key] for key in ("description", "identity")}
        rows.append(row | {key: report[key] for key in ("version", "recognizer")})
    return as_csv(rows)


def figures_markdown(report: Report) -> str:
    """The figures that the picture shows."""
    systems = _intervals(report)
    keys = [key for key in QUALITY_FIGURES if any(key in figures for figures in systems.values())]
    rows = []
    for name, figures in systems.items():
        rate = _rate(report, name)
        cells = [
            format(figures[key], QUALITY_FIGURES[key].digits) if key in figures else ""
            for key in keys
        ]
        rows.append([name, "" if math.isnan(rate) else f"{rate:.0f}", *cells])
    return as_markdown(["System", "bit/s", *(QUALITY_FIGURES[key].title for key in keys)], rows)


def rate_quality_png(report: Report, rivals: Collection[str]) -> bytes:
    """Each figure against the bit rate. The originals and the ``rivals`` stand on their own."""
    points = [
        Point(
            name if name in (ORIGINAL, *rivals) else line_of(name),
            _rate(report, name),
            {QUALITY_FIGURES[key].title: interval for key, interval in figures.items()},
        )
        for name, figures in _intervals(report).items()
    ]
    recognizer = f", recogniser {report['recognizer']}" if report["recognizer"] else ""
    return draw_curves(
        points,
        f"{report['model']} ({report['identity'][:8]}), vlbr-torch {report['version']}{recognizer}"
        f"\nMeans and 95 % intervals over recordings, n = {len(report['files'])}",
    )


def _intervals(report: Report) -> dict[str, dict[str, Interval]]:
    """The `QUALITY_FIGURES` of each system, and last those of the originals, if they have any."""
    by_system = {}
    for name, measures in (*report["measures"].items(), (ORIGINAL, report[ORIGINAL])):
        if keys := [key for key in QUALITY_FIGURES if key in measures]:
            by_system[name] = {key: _interval(measures[key]) for key in keys}
    return by_system


def _rate(report: Report, system: str) -> float:
    return math.nan if system == ORIGINAL else _interval(report["systems"][system][_RATE]).mean


def _interval(entry: Mapping[str, float | None]) -> Interval:
    return Interval(**{key: math.nan if value is None else value for key, value in entry.items()})
