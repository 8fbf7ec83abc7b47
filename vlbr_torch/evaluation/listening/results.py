"""Means, intervals and significance for the listening tests.

The listener is the unit: one person's answers are not independent, so each listener's mean counts
once, and intervals and tests are Student's over those means. A few listeners who happen to agree
would make that too sure. So a result is never surer than independent answers would make it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from scipy import stats

from vlbr_torch.evaluation.listening.answers import ABX, DMOS, PREFERENCE, Answer

_CONFIDENCE = 0.95
_CHANCE = 0.5

#: A listener, and a number that one of their answers stands for.
Score = tuple[str, float]


class Row(NamedTuple):
    """One test of one system or pair. NaN stands for what the answers cannot tell.

    Attributes:
        mean: The rating from 1 to 5, the share of right answers, or the share that prefers the
            first of the pair, in which "the same" counts half.
        p: Two-sided, and not corrected for the number of rows.
        against: What ``p`` compares with: chance, or another system's ratings.
        ties: The share of "the same".
    """

    test: str
    system: str
    answers: int
    mean: float
    low: float
    high: float
    p: float
    listeners: int
    against: str
    ties: float = math.nan


def tabulate(answers: Sequence[Answer], against: str) -> list[Row]:
    """The rows of all tests. DMOS ratings are compared with those of the system ``against``."""
    ratings, pairs = defaultdict(list), defaultdict(list)
    for answer in answers:
        if answer.test == DMOS:
            ratings[answer.b].append(answer)
        else:
            pairs[answer.test, *sorted((answer.a, answer.b))].append(answer)
    rows = [_rating_row(name, ratings[name], against, ratings.get(against, [])) for name in ratings]
    rows.sort(key=lambda row: (-row.mean, row.system))
    for (test, first, second), group in sorted(pairs.items()):
        if test == ABX:
            scores = [(answer.listener, float(answer.outcome == "right")) for answer in group]
            rows.append(_share_row(ABX, f"{first} vs {second}", scores))
        else:
            candidates = (
                _preference_row(first, second, group),
                _preference_row(second, first, group),
            )
            rows.append(max(candidates, key=lambda row: row.mean))
    return rows


def _rating_row(
    system: str, answers: Sequence[Answer], against: str, reference: Sequence[Answer]
) -> Row:
    scores = [(answer.listener, float(answer.outcome)) for answer in answers]
    means = _listener_means(scores)
    low = high = math.nan
    if len(means) > 1:
        reach = max(_student_reach(means), _student_reach([value for _, value in scores]))
        low, high = max(fmean(means) - reach, 1.0), min(fmean(means) + reach, 5.0)

    ours, theirs = _by_recording(answers), _by_recording(reference)
    differences = [(key[0], ours[key] - theirs[key]) for key in ours if key in theirs]
    is_compared = bool(differences) and system != against
    p = _p_value(differences) if is_compared else math.nan
    against = against if is_compared else ""
    return Row(DMOS, system, len(scores), fmean(means), low, high, p, len(means), against)


def _preference_row(first: str, second: str, answers: Sequence[Answer]) -> Row:
    shares = {first: 1.0, second: 0.0, "": _CHANCE}
    scores = [(answer.listener, shares[answer.outcome]) for answer in answers]
    ties = _listener_means((answer.listener, not answer.outcome) for answer in answers)
    return _share_row(PREFERENCE, f"{first} vs {second}", scores)._replace(ties=fmean(ties))


def _share_row(test: str, pair: str, scores: Sequence[Score]) -> Row:
    means = _listener_means(scores)
    low = high = math.nan
    if len(means) > 1:
        reach, count = _student_reach(means), round(fmean(means) * len(scores))
        wilson = stats.binomtest(count, len(scores)).proportion_ci(_CONFIDENCE, "wilson")
        low = max(min(fmean(means) - reach, float(wilson.low)), 0.0)
        high = min(max(fmean(means) + reach, float(wilson.high)), 1.0)
    p = _p_value([(listener, value - _CHANCE) for listener, value in scores])
    return Row(test, pair, len(scores), fmean(means), low, high, p, len(means), "chance")


def _by_recording(answers: Iterable[Answer]) -> dict[tuple[str, str], float]:
    """Each listener's mean rating of each recording."""
    ratings = defaultdict(list)
    for answer in answers:
        ratings[answer.listener, answer.file].append(float(answer.outcome))
    return {key: fmean(values) for key, values in ratings.items()}


def _listener_means(scores: Iterable[Score]) -> list[float]:
    values = defaultdict(list)
    for listener, value in scores:
        values[listener].append(value)
    return [*map(fmean, values.values())]


def _student_reach(values: Sequence[float]) -> float:
    """Half the width of the confidence interval of their mean."""
    return float(stats.t.ppf(0.5 + _CONFIDENCE / 2, len(values) - 1)) * _standard_error(values)


def _standard_error(values: Sequence[float]) -> float:
    return stdev(values) / math.sqrt(len(values))


def _p_value(differences: Sequence[Score]) -> float:
    """Against a mean of 0: the larger of a sign test over answers and a t-test over listeners."""
    is_positive = [value > 0 for _, value in differences if value]
    means = _listener_means(differences)
    if not (is_positive and fmean(means)):
        return 1.0
    p = stats.binomtest(sum(is_positive), len(is_positive)).pvalue
    if len(means) > 1 and stdev(means):
        t = abs(fmean(means)) / _standard_error(means)
        p = max(p, 2 * stats.t.sf(t, len(means) - 1))
    return float(p)
