"""The scores as Markdown: the README's table, and each set's figures with their intervals."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from vlbr_torch.evaluation.scoring import ORIGINAL, QUALITY_FIGURES, RHYME, WORD_ERROR
from vlbr_torch.evaluation.tables import as_markdown

AUDIOBOOKS = "unseen"
EVERYDAY = ("volunteers", "learners", "children", "calls", "noisy")

#: By set: its ``seconds`` and ``bytes``, and its figures as intervals.
Totals = Mapping[str, Mapping[str, Any]]


def render_tables(scores: Mapping[str, Totals], nominal_rates: Mapping[str, float]) -> str:
    """The README's table, if all six of its sets were scored, and then one for each figure.

    ``scores`` are by condition, and ``nominal_rates`` are those of the peers among them.
    """
    names = list(scores[ORIGINAL])
    tables = []
    if {AUDIOBOOKS, *EVERYDAY} <= set(names):
        titles = ["Word errors", "bit/s", "Everyday speech", "Audiobooks"]
        titles += ["Rhyme test"] if "rhymes" in names else []
        rows = [_headline(name, sets, nominal_rates.get(name)) for name, sets in scores.items()]
        tables.append(as_markdown(titles, rows))
    *_, coded = scores.values()  # The originals have only some of the figures.
    for key, (title, digits) in QUALITY_FIGURES.items():
        if columns := [name for name in names if key in coded[name]]:
            rows = [
                [_title(condition), *(format(sets[name][key], digits) for name in columns)]
                for condition, sets in scores.items()
                if key in sets[columns[0]]
            ]
            tables.append(as_markdown([title, *columns], rows))
    return "\n".join(tables)


def _headline(condition: str, sets: Totals, nominal_rate: float | None) -> list[str]:
    size = sum(sets[name]["bytes"] for name in (AUDIOBOOKS, *EVERYDAY))
    seconds = sum(sets[name]["seconds"] for name in (AUDIOBOOKS, *EVERYDAY))
    rate = "" if condition == ORIGINAL else f"{nominal_rate or 8 * size / seconds:.0f}"
    percents = [
        fmean(sets[name][WORD_ERROR].mean for name in EVERYDAY),
        sets[AUDIOBOOKS][WORD_ERROR].mean,
    ]
    if "rhymes" in sets:
        percents.append(sets["rhymes"][RHYME].mean)
    return [_title(condition), rate, *(f"{percent:.1f} %" for percent in percents)]


def _title(condition: str) -> str:
    family, _, setting = condition.partition("-")
    titles = {
        ORIGINAL: "The originals",
        "codec2": f"Codec 2 {setting}",
        "mimi": f"Mimi, {setting} codebook{'' if setting == '1' else 's'}",
    }
    return titles.get(family, f"vlbr-torch, `--bitrate {condition}`")
