"""The practical hearer model: stress levels by regression on the likeliest confusions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vlbr_torch.prosody.hearer.ngram import BOUNDARY, UNKNOWN, Floats, Ids, NGram

CANDIDATES = 20

#: Candidates are at most this many powers of ten from the word said; missing ones lie below it.
_FURTHEST = 6.0
#: In log10: the word said, when outside the vocabulary, is one of about ten thousand such words.
_ONE_UNKNOWN = -4.0


class Ranking(NamedTuple):
    """The best ``CANDIDATES`` for one place in a sentence, and the score of the word said there.

    A score is the log10 probability of the words that the choice bears on.
    """

    ids: Ids
    scores: Floats
    own: float

    def features(self) -> Floats:
        """``(CANDIDATES,)``: how far each candidate lies above the word said."""
        margins = np.full(CANDIDATES, -_FURTHEST)
        margins[: len(self.scores)] = np.clip(self.scores - self.own, -_FURTHEST, _FURTHEST)
        return margins


def rank(model: NGram, sentence: Sequence[int], place: int, rivals: Ids) -> Ranking:
    """Put each rival in one place of a sentence, whose other words stay as they are."""
    text, reach = [BOUNDARY, *sentence, BOUNDARY], model.order - 1
    before = text[max(0, place + 1 - reach) : place + 1]
    after = text[place + 2 : place + 2 + reach]
    ids = np.append(rivals[rivals != sentence[place]], sentence[place])
    scores = model.log_probabilities([*before, ids, *after], len(before))
    if sentence[place] == UNKNOWN:
        scores[-1] += _ONE_UNKNOWN
    best = np.argpartition(-scores, min(CANDIDATES, len(ids)) - 1)[:CANDIDATES]
    best = best[np.argsort(-scores[best])]
    return Ranking(ids[best], scores[best], float(scores[-1]))


class Regression(NamedTuple):
    """A linear estimate of stress, and the two values at which it reaches levels 1 and 2.

    Attributes:
        weights: ``(features + 1,)``, the constant last.
        thresholds: ``(2,)``, rising.
    """

    weights: Floats
    thresholds: Floats

    @classmethod
    def fit(cls, features: Floats, levels: Ids) -> "Regression":
        """Least squares on ``(N, features)``, then the thresholds that get most levels right."""
        design = np.column_stack([features, np.ones(len(features))])
        # Neighbouring candidates score almost alike; a little ridge keeps their weights small.
        weights = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ levels)
        estimates = design @ weights
        cuts = np.quantile(estimates, np.linspace(0, 1, 101))
        # For each level, how many of its words lie below each cut.
        low, middle, high = (
            np.searchsorted(np.sort(estimates[levels == level]), cuts) for level in range(3)
        )
        correct = (low - middle)[:, None] + (middle - high)[None]
        correct = np.where(cuts[:, None] <= cuts[None], correct, -np.inf)
        return cls(weights, cuts[list(np.unravel_index(correct.argmax(), correct.shape))])

    def estimates(self, features: Floats) -> Floats:
        """``(N,)`` stress on the scale of the levels."""
        return features @ self.weights[:-1] + self.weights[-1]

    def levels(self, features: Floats) -> Ids:
        """``(N,)``: 0 for light stress, 1 for medial and 2 for heavy."""
        return np.searchsorted(self.thresholds, self.estimates(features), side="right")
