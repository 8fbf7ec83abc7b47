"""The scores as Markdown: the README's table, and each set's figures with their intervals."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from vlbr_torch.evaluation.metrics.comparison import ESTOI
from vlbr_torch.evaluation.scoring import ORIGINAL, RHYME, WORD_ERROR

AUDIOBOOKS = "unseen"
EVERYDAY = ("volunteers", "learners", "children", "calls", "noisy")
#: Codec 2's conditions, at their nominal rates: its files pad every frame to whole bytes.
PEERS = {"codec2-700C": 700, "codec2-2400": 2400}

#: By condition and then by set: its ``seconds`` and ``bytes``, and its figures as intervals.
Totals = Mapping[str, Mapping[str, Mapping[str, Any]]]

_FIGURES = (
    (WORD_ERROR, "Word errors, %", ".1f"),
    (RHYME, "Rhyme test, %", ".1f"),
    (ESTOI, "ESTOI", ".2f"),
)


def render_tables(scores: Totals) -> str:
    """The README's table, if all six of its sets were scored, and then one for each figure."""
    names = list(scores[ORIGINAL])
    tables = []
    if {AUDIOBOOKS, *EVERYDAY} <= set(names):
        titles = ["Word errors", "bit/s", "Everyday speech", "Audiobooks"]
        headlines = [_headline(condition, sets) for condition, sets in scores.items()]
        tables.append(_markdown(titles, headlines))
    *_, coded = scores.values()  # The originals have no ESTOI.
    for key, title, digits in _FIGURES:
        if columns := [name for name in names if key in coded[name]]:
            rows = (
                [_title(condition), *(format(sets[name][key], digits) for name in columns)]
                for condition, sets in scores.items()
                if (condition, key) != (ORIGINAL, ESTOI)
            )
            tables.append(_markdown([title, *columns], rows))
    return "\n".join(tables)


def _headline(condition: str, sets: Mapping[str, Mapping[str, Any]]) -> list[str]:
    size = sum(sets[name]["bytes"] for name in (AUDIOBOOKS, *EVERYDAY))
    seconds = sum(sets[name]["seconds"] for name in (AUDIOBOOKS, *EVERYDAY))
    rate = "" if condition == ORIGINAL else f"{PEERS.get(condition, 8 * size / seconds):.0f}"
    everyday = fmean(sets[name][WORD_ERROR].mean for name in EVERYDAY)
    audiobooks = sets[AUDIOBOOKS][WORD_ERROR].mean
    return [_title(condition), rate, f"{everyday:.1f} %", f"{audiobooks:.1f} %"]


def _title(condition: str) -> str:
    if condition in PEERS:
        return condition.replace("codec2-", "Codec 2 ")
    return "The originals" if condition == ORIGINAL else f"vlbr-torch, `--bitrate {condition}`"


def _markdown(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in (titles, *rows))
    return "\n".join([head, "|---" * len(titles) + "|", *body, ""])
