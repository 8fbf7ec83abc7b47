"""An interpolated n-gram model over any units, which scores many candidates at once."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.errors import VlbrError

Ids = NDArray[np.int64]
Floats = NDArray[np.float64]

#: The ids of the gap between sentences, and of any unit outside the vocabulary.
BOUNDARY, UNKNOWN = 0, 1

_DISCOUNT = 0.8
#: The share of the unigram distribution that a background word list gets.
_BACKGROUND_SHARE = 0.5


@dataclass(frozen=True)
class NGram:
    """``P(w | h) = discounted(h, w) + backoff(h) P(w | h without its first unit)``.

    Each list has an array for each length of n-gram, from 1. An n-gram's key is the place of its
    history among the n-grams one shorter, times the size of the vocabulary, plus its last unit.

    Attributes:
        units: The vocabulary. A unit's id is its place.
        keys: Sorted.
        discounted: The probability that an n-gram's own count gives its last unit.
        backoff: The weight of the shorter history after an n-gram. The longest n-grams have none.
    """

    units: tuple[str, ...]
    keys: list[Ids]
    discounted: list[Floats]
    backoff: list[Floats]

    @classmethod
    def fit(
        cls,
        sentences: Iterable[Sequence[str]],
        least_counts: Sequence[int] = (1, 1, 1),
        background: Mapping[str, int] | None = None,
    ) -> "NGram":
        """Estimate by absolute discounting.

        Args:
            sentences: Segmented text.
            least_counts: For each length of n-gram, how often one must occur to be kept. They
                cannot fall, and their number is the model's order.
            background: Counts of units from elsewhere, to widen the vocabulary of a small text.
        """
        text = [unit for sentence in sentences if sentence for unit in (*sentence, "")]
        if not text or not least_counts or list(least_counts) != sorted(least_counts):
            raise VlbrError("an n-gram model needs some text, and least counts that do not fall")
        background = background or {}
        common = {unit for unit, count in Counter(text).items() if count >= least_counts[0]}
        units = ("", "<unknown>", *sorted((common | set(background)) - {"", "<unknown>"}))
        index = {unit: place for place, unit in enumerate(units)}
        ids = np.array([index.get(unit, UNKNOWN) for unit in text])

        unigram = (np.bincount(ids, minlength=len(units)) + 0.5) / (len(ids) + 0.5 * len(units))
        if background:
            other = np.array([background.get(unit, 0) for unit in units])
            unigram += _BACKGROUND_SHARE * (other / other.sum() - unigram)
        keys = [np.arange(len(units))]
        discounted: list[np.ndarray] = [unigram]
        backoff: list[np.ndarray] = []
        # The text is read as a ring, so that its first sentence follows a boundary too.
        nodes = ids
        for least in least_counts[1:]:
            before = np.roll(nodes, 1)
            seen = np.where(before >= 0, before * len(units) + ids, -1)
            ngrams, counts = np.unique(seen, return_counts=True)
            kept = (ngrams >= 0) & (counts >= least)
            histories = ngrams[kept] // len(units)
            totals = np.bincount(before[before >= 0], minlength=len(keys[-1]))
            discounted.append((counts[kept] - _DISCOUNT) / totals[histories])
            backoff.append(1.0 - np.bincount(histories, discounted[-1], minlength=len(keys[-1])))
            keys.append(ngrams[kept])
            nodes = _find(keys[-1], seen)
        return cls(units, keys, discounted, backoff)

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return len(self.keys)

    def ids(self, units: Iterable[str]) -> list[int]:
        """Each unit's id, or ``UNKNOWN``."""
        return [self._index.get(unit, UNKNOWN) for unit in units]

    def log_probabilities(self, text: Sequence[Ids | int], start: int = 0) -> Floats:
        """The summed log10 probability of ``text[start:]``, each unit given those before it.

        Any of the ids may be an array of alternatives. They broadcast against each other.
        """
        total = np.zeros(())
        histories: list[Ids] = []
        for position, ids in enumerate(map(np.asarray, text)):
            nodes, probability = [ids], self.discounted[0][ids]
            for length, history in enumerate(histories, 1):
                if not len(self.keys[length]) or (history < 0).all():
                    break
                node = _find(self.keys[length], history * len(self.units) + ids)
                backoff = np.where(history >= 0, self.backoff[length - 1][history], 1.0)
                probability = (
                    np.where(node >= 0, self.discounted[length][node], 0) + backoff * probability
                )
                nodes.append(node)
            if position >= start:
                total = total + np.log10(probability)
            histories = nodes[: self.order - 1]
        return total

    @cached_property
    def _index(self) -> dict[str, int]:
        return {unit: place for place, unit in enumerate(self.units)}


def _find(keys: Ids, wanted: Ids) -> Ids:
    """The place of each wanted key, or -1."""
    if not len(keys):
        return np.full_like(wanted, -1)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)
