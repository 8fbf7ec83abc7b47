"""Tying the states of an HSMM voice: a tree for each stream and state, sized by MDL."""

import hashlib
import logging
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.models.hmm.gaussians import Gaussians, Moments, estimate
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.questions import answer
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.training.clustering import Score, gaussian_score, grow_tree, mdl_threshold, pool
from vlbr_torch.training.data.lazy import Spool, chunks, zeros_on_disk
from vlbr_torch.training.hmm.hsmm.reestimation import Batch
from vlbr_torch.training.hmm.hsmm.segments import LABELS_AT_ONCE, Segments

log = logging.getLogger(__name__)

#: A prior worth so few frames matters only to a Gaussian that no frame visits.
NO_PRIOR = 1e-3
#: A variance is at least this share of the stream's variance over all the data.
_FLOOR_SHARE = 0.01
_FLOOR_FRAMES = 20_000
_LEAST_VARIANCE = 1e-8


def variance_floors(segments: Segments) -> dict[str, Tensor]:
    """Each stream's least variance. That of a state's duration is one frame squared."""
    floors = {"duration": torch.ones(())}
    for name, values in segments.values.items():
        step = 1 + len(values) // _FLOOR_FRAMES
        sample = values[::step][segments.present(name)[::step]]
        floors[name] = (_FLOOR_SHARE * sample.var(0)).clamp(min=_LEAST_VARIANCE)
    return floors


def multi_space_score(floor: Tensor) -> Score:
    """Score rows of `Moments`: the choice between a value and none, and then the values."""
    gaussian = gaussian_score(floor)

    def score(rows: Tensor) -> Tensor:
        total = rows[..., :1].clamp(min=1e-10)
        spaces = torch.cat([rows[..., 1:2], total - rows[..., 1:2]], dim=-1).clamp(min=0)
        # Subtraction leaves a set with no values a count near zero, and sums that mean nothing.
        values = gaussian(rows[..., 1:]).where(rows[..., 1] > 1e-3, 0)
        return torch.xlogy(spaces, spaces / total).sum(-1) + values

    return score


def tie(
    segments: Segments,
    contexts: ContextSet,
    hop: int,
    aligner: HsmmVoice | None,
    mdl_factor: float,
    min_phones: int,
    max_leaves: Mapping[str, int] | None = None,
) -> HsmmVoice:
    """Grow a voice's trees, and estimate their leaves.

    Args:
        segments: The training data.
        contexts: What the trees may ask.
        hop: Samples in a frame.
        aligner: The voice that divides phones into states. Without one, they are divided evenly.
        mdl_factor: Scales the cost of a leaf; 1 is the minimum description length.
        min_phones: A leaf holds at least the frames of this many average phones.
        max_leaves: For each stream, a limit for each of its trees.
    """
    answers, context = _distinct_contexts(segments, contexts)
    statistics = _gather(segments, aligner, context, len(answers))

    streams = {}
    for name, floor in tqdm(variance_floors(segments).items(), "growing trees", delay=2):
        trees, leaves = [], []
        for rows in statistics.pop(name).unbind(1):
            tree = grow_tree(
                answers,
                rows,
                multi_space_score(floor.double()),
                threshold=mdl_threshold(rows, mdl_factor),
                min_occupancy=min_phones * float(rows[:, 0].sum()) / len(segments.labels),
                max_leaves=(max_leaves or {}).get(name),
            )
            trees.append(tree)
            leaves.append(pool(rows, tree.lookup(answers), tree.leaves))
        log.info("%s: %s leaves", name, " + ".join(str(tree.leaves) for tree in trees))
        streams[name] = Stream(Forest.join(trees), _estimate_leaves(torch.cat(leaves), floor))
    return HsmmVoice(contexts, streams, hop, segments.global_variance)


def _distinct_contexts(segments: Segments, contexts: ContextSet) -> tuple[Tensor, Tensor]:
    """The ``(C, Q)`` answers of labels that the questions tell apart, and each phone's row."""
    answers, digests = Spool(segments.folder), Spool(segments.folder)
    for labels in chunks(segments.labels, LABELS_AT_ONCE):
        said = answer(contexts.questions, list(labels))
        answers.append(said)
        hashes = b"".join(hashlib.sha256(row).digest()[:8] for row in said.numpy())
        digests.append(torch.frombuffer(bytearray(hashes), dtype=torch.long))
    _, firsts, context = np.unique(digests.close().numpy(), return_index=True, return_inverse=True)
    every, distinct = answers.close(), Spool(segments.folder)
    for rows in torch.from_numpy(firsts).split(LABELS_AT_ONCE):
        distinct.append(every[rows])
    return distinct.close(), torch.from_numpy(context)


def _gather(
    segments: Segments, aligner: HsmmVoice | None, context: Tensor, contexts: int
) -> dict[str, Tensor]:
    """Each stream's ``(contexts, trees, 2 + 2D)`` statistics, given each phone's ``context``."""
    leaves = segments.leaves(aligner) if aligner else {}
    totals: dict[str, Tensor] = {}
    for phones in tqdm(segments.batches(), "gathering statistics", mininterval=2, delay=2):
        batch = Batch(segments, phones, context.device)
        if aligner is None:
            posterior = batch.divide_evenly()
        else:
            posterior = batch.divide(
                aligner.gaussians_at({n: at[phones] for n, at in leaves.items()})
            )
        for name, rows in batch.rows(posterior).items():
            if name not in totals:
                totals[name] = zeros_on_disk(segments.folder, contexts, *rows.shape[1:])
            totals[name].index_add_(0, context[phones], rows)
    return totals


def _estimate_leaves(rows: Tensor, floor: Tensor) -> Gaussians:
    """A leaf that is never voiced still needs an F0: it takes that of all the data."""
    whole = Moments.from_rows(rows.sum(0).expand_as(rows))
    mean = whole.first / whole.count[:, None]
    variance = whole.second / whole.count[:, None] - mean.square()
    prior = Gaussians(mean.float(), variance.float(), (whole.count / whole.total).float())
    return estimate(Moments.from_rows(rows), prior, NO_PRIOR, floor)
