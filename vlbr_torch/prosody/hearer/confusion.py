"""Confusion sets ``C(P, s)``: what a unit said with stress ``s`` can be taken for."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text
from vlbr_torch.prosody.hearer.language import Language, Sound
from vlbr_torch.prosody.hearer.ngram import Floats, Ids

#: The similarity of what was said to what was heard, for pairs that differ.
ConfusionTable = Mapping[tuple[str, str], float]

METHODS = {
    1: "product of the similarities of initial, final and tone",
    2: "confusion table",
    3: "share of equal syllables",
    4: "equal number of syllables",
    5: "equal sound",
}

#: The practical model's sets reach down to the lowest similarity in the paper's tables.
_LEAST_SIMILARITY = 0.5
#: A recogniser's ratio of errors to hits, to this power, is a similarity: 1 in 32 gives a half.
_SOFTENING = 0.2


class Confusions:
    """Similarities to every unit of a vocabulary, by one of the paper's five ``METHODS``.

    Units with different numbers of syllables are never similar.
    """

    def __init__(
        self,
        language: Language,
        units: Sequence[str],
        sounds: Sequence[Sound],
        method: int,
        table: ConfusionTable | None = None,
    ) -> None:
        if method not in METHODS:
            raise VlbrError(f"the confusion method must be from 1 to {len(METHODS)}")
        if method == 2 and not table:
            raise VlbrError("confusion method 2 needs a confusion table")
        self._language, self._method, self._table = language, method, table or {}
        self._spoken = np.flatnonzero([bool(sound) for sound in sounds])
        self._symbols: dict[str, int] = {}
        groups = defaultdict(list)
        for place in self._spoken.tolist():
            spelled = self._spell(units[place], sounds[place])
            numbers = [self._symbols.setdefault(symbol, len(self._symbols)) for symbol in spelled]
            groups[len(sounds[place])].append([place, *numbers])
        self._groups = {length: np.array(rows).T.copy() for length, rows in groups.items()}
        self._rows: dict[str, Floats] = {}

    def similarities(self, unit: str, sound: Sound) -> tuple[Ids, Floats]:
        """The ids of the units with as many syllables as this one, and how like it each is."""
        if len(sound) not in self._groups:
            return np.zeros(0, np.int64), np.zeros(0)
        ids, *columns = self._groups[len(sound)]
        pairs = zip(self._spell(unit, sound), columns, strict=True)
        if self._method in (1, 2):
            return ids, np.prod([self._row(said)[heard] for said, heard in pairs], axis=0)
        if self._method == 4:
            return ids, np.ones(len(ids))
        share = np.mean([heard == self._symbols.get(said) for said, heard in pairs], axis=0)
        return ids, share if self._method == 3 else np.floor(share)

    def at_stress(self, unit: str, sound: Sound, stress: float) -> Ids:
        """``C(P, s)``: the units at least ``stress`` similar. Without stress, that is all."""
        if stress <= 0:
            return self._spoken
        ids, similarity = self.similarities(unit, sound)
        return ids[similarity >= stress - 1e-9]

    def practical(self, unit: str, sound: Sound) -> Ids:
        """The practical model's set. By method 3, at most one syllable is mistaken."""
        ids, similarity = self.similarities(unit, sound)
        least = 1 - 1 / max(1, len(sound)) if self._method == 3 else _LEAST_SIMILARITY
        return ids[similarity >= least - 1e-9]

    def _spell(self, unit: str, sound: Sound) -> Sequence[str]:
        if self._method in (1, 2):
            split = self._language.segments if self._method == 1 else self._language.table_symbols
            return [symbol for syllable in sound for symbol in split(syllable)]
        return self._language.morphs(unit, sound) if self._method == 3 else sound

    def _row(self, said: str) -> Floats:
        if said not in self._rows:
            self._rows[said] = np.array([self._compare(said, heard) for heard in self._symbols])
        return self._rows[said]

    def _compare(self, said: str, heard: str) -> float:
        if said == heard:
            return 1.0
        if self._method == 1:
            return self._language.similarity(said, heard)
        return self._table.get((said, heard), 0.0)


def read_confusions(path: str | Path) -> ConfusionTable:
    """Read lines such as ``sheng4 seng4 0.9``: said, heard, and a similarity from 0 to 1."""
    table = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = line.partition("#")[0].lower().replace(",", " ").split()
        if not fields:
            continue
        try:
            said, heard, value = fields
            table[said, heard] = float(value)
        except ValueError:
            said = heard = ""
        if not 0 <= table.get((said, heard), math.nan) <= 1:
            raise VlbrError(
                f"{path}, line {number}: expected said, heard, and a number from 0 to 1"
            )
    if not table:
        raise VlbrError(f"{path}: the confusion table is empty")
    return table


def count_confusions(pairs: Iterable[tuple[Sequence[str], Sequence[str]]]) -> ConfusionTable:
    """A table from what was said and what a recogniser heard. ``-`` stands for nothing."""
    counts: Counter[tuple[str, str]] = Counter()
    for said, heard in pairs:
        for _, start, end, first, last in SequenceMatcher(None, said, heard, False).get_opcodes():
            left, right = said[start:end], heard[first:last]
            # Where the lengths differ and neither is zero, the symbols cannot be paired.
            if len(left) == len(right) or not (left and right):
                counts.update(zip(left or "-" * len(right), right or "-" * len(left), strict=True))
    counts["-", "-"] = sum(count for (said, heard), count in counts.items() if said == heard)
    return {
        (said, heard): round(min(1.0, count / max(1, counts[said, said])) ** _SOFTENING, 3)
        for (said, heard), count in sorted(counts.items())
        if said != heard
    }
