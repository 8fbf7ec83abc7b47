"""The two systems that Meng et al. (2012) compare theirs with. Both grow trees of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.hsmm.emphasis import STREAMS, EmphasisModel
from vlbr_torch.phonetics.questions import Question, answer
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.prosody.emphasis.table import Category
from vlbr_torch.training.clustering import gaussian_score, grow_tree, mdl_threshold, pool
from vlbr_torch.training.prosody.emphasis import adapt_means
from vlbr_torch.training.prosody.emphasis_corpus import Observations

#: The first answers are about emphasis: each category, and whether the word is emphasised.
_EMPHASIS_QUESTIONS = len(Category) + 1
_VARIANCE_FLOORS = {"log_f0": 1e-4, "duration": 1.0}
_LEAST_OCCUPANCY = 10.0


class _Stream(NamedTuple):
    """For each state a first tree, each of whose leaves is the root of a second."""

    first: Forest
    second: Forest
    gaussians: Gaussians

    def leaves(self, answers: Tensor) -> Tensor:
        roots = self.first.lookup_all(answers).unbind(1)
        return torch.stack([self.second.lookup(answers, root) for root in roots], dim=1)


@dataclass(frozen=True)
class TreeModel(EmphasisModel):
    """Trees that may ask about emphasis as well as about the context."""

    questions: Sequence[Question]
    streams: Mapping[str, _Stream]

    def means(self, labels: Sequence[str], categories: Tensor, types: Tensor) -> dict[str, Tensor]:
        """Those of the leaves that the phones reach."""
        answers = _answers(self.questions, labels, categories)
        return {
            name: stream.gaussians.mean[stream.leaves(answers)].flatten(1)
            for name, stream in self.streams.items()
        }


def fit_adapted(
    questions: Sequence[Question], neutral: Observations, emphatic: Observations
) -> TreeModel:
    """One tree with all the questions over both corpora, then MLLR to the emphatic one."""
    answers = _answers(questions, emphatic.labels, emphatic.categories)
    streams = {
        name: stream._replace(
            gaussians=adapt_means(stream.gaussians, emphatic.rows[name], stream.leaves(answers))
        )
        for name, stream in _fit(questions, (neutral, emphatic), two_pass=False).items()
    }
    return TreeModel(questions, streams)


def fit_two_pass(
    questions: Sequence[Question], neutral: Observations, emphatic: Observations
) -> TreeModel:
    """Yu et al. (2010): a tree about emphasis alone, whose leaves are then split by context."""
    return TreeModel(questions, _fit(questions, (neutral, emphatic), two_pass=True))


def _answers(questions: Sequence[Question], labels: Sequence[str], categories: Tensor) -> Tensor:
    emphasized = categories[:, None] <= Category.AFTER_PRIMARY
    about = one_hot(categories, len(Category)).bool()
    return torch.cat([about, emphasized, answer(questions, labels)], dim=1)


def _fit(
    questions: Sequence[Question], corpora: Sequence[Observations], two_pass: bool
) -> dict[str, _Stream]:
    answers = torch.cat(
        [_answers(questions, corpus.labels, corpus.categories) for corpus in corpora]
    )
    streams = {}
    for name in STREAMS:
        floor, firsts, seconds, pooled = _VARIANCE_FLOORS[name], [], [], []
        for rows in torch.cat([corpus.rows[name] for corpus in corpora]).unbind(1):
            seen, rows = answers[rows[:, 0] > 0], rows[rows[:, 0] > 0]
            grow = partial(
                grow_tree,
                score=gaussian_score(floor),
                threshold=mdl_threshold(rows),
                min_occupancy=_LEAST_OCCUPANCY,
            )
            # The emphasis questions go to the first tree or to the second, never to both.
            firsts.append(grow(seen[:, : _EMPHASIS_QUESTIONS if two_pass else 0], rows))
            roots = firsts[-1].lookup(seen)
            for own in (roots == root for root in range(firsts[-1].leaves)):
                asked = seen[own]
                asked[:, :_EMPHASIS_QUESTIONS] &= not two_pass
                seconds.append(grow(asked, rows[own]))
                pooled.append(pool(rows[own], seconds[-1].lookup(asked), seconds[-1].leaves))
        gaussians = _estimate(torch.cat(pooled), floor)
        streams[name] = _Stream(Forest.join(firsts), Forest.join(seconds), gaussians)
    return streams


def _estimate(rows: Tensor, floor: float) -> Gaussians:
    mean, second = (rows[:, 1:] / rows[:, :1]).chunk(2, dim=1)
    variance = (second - mean.square()).clamp_min(floor)
    return Gaussians(mean.float(), variance.float(), torch.ones(len(rows)))
