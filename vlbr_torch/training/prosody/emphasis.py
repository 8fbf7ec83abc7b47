"""The stage that adds emphasis to a voice: section 3.2 of Meng et al. (2012)."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.gaussians import Gaussians, Moments
from vlbr_torch.models.hmm.hsmm.adaptation import mllr, regression_classes
from vlbr_torch.models.hmm.hsmm.emphasis import STREAMS, HierarchicalModel, SubNodes
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.prosody.emphasis.table import TYPES, Category, typical_values
from vlbr_torch.training.clustering import pool
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.prosody.emphasis_corpus import (
    Observations,
    mark_prominent,
    read_recordings,
)
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: The least data of a regression class, in frames or phones, and the most classes.
_CLASS_COUNT, _CLASSES = 1000, 8
#: Frames or phones, over all the leaves together, that hold a transform to the identity.
_TRANSFORM_PRIOR = 20.0


@Traits(trainer=False)
def train_emphasis(run: Run, prominence: Sequence[str], utterances: int | None) -> None:
    """A stage that adds ``speak.emphasis`` to the voice ``speak.hsmm``. See `emphasis_corpus`."""
    run.phone_set.require_english("training emphasis")
    if "speak.hsmm" not in run.parts:
        raise VlbrError(f"{run.folder}: an earlier stage must make the part speak.hsmm")
    voice = HsmmVoice.from_part(run.parts["speak.hsmm"])
    corpus = emphasis_corpus(run, voice, prominence, utterances)
    run.parts["speak.emphasis"] = fit_hierarchical(voice, corpus).to_part()


def emphasis_corpus(
    run: Run, voice: HsmmVoice, prominence: Sequence[str], utterances: int | None
) -> Observations:
    """The run's training utterances that have an emphasised word.

    Args:
        run: Its utterances are aligned.
        voice: The neutral voice.
        prominence: Tables of word labels under ``data.root``. With none, the transcripts
            themselves mark a ``*word*``.
        utterances: Take at most this many, evenly spread.
    """
    root, found = run.config["data"]["root"], list(aligned(run, "train", "adapt"))
    if prominence:
        found = list(mark_prominent(found, [Path(root, table) for table in prominence]))
    found = [pair for pair in found if "*" in pair[0].text]
    if utterances and utterances < len(found):
        found = [found[k * len(found) // utterances] for k in range(utterances)]
    recordings = read_recordings(run, found, voice.hop)
    marked = sum(spoken.word.emphasized for one in recordings for spoken in one.script.words)
    if not marked or not any(recording.f0.any() for recording in recordings):
        raise VlbrError(f"{root}: no voiced speech whose transcript has a *marked* word")
    log.info("%d emphasised words in %d utterances", marked, len(recordings))
    return Observations.of(recordings, voice)


def fit_hierarchical(voice: HsmmVoice, corpus: Observations) -> HierarchicalModel:
    """Adapt the voice's leaves to the whole corpus, and from there to each category."""
    leaves, tables, streams = voice.leaves(corpus.labels), corpus.tables(voice.hop), {}
    for name, size in STREAMS.items():
        whole, rows, at = voice.streams[name].gaussians, corpus.rows[name], leaves[name]
        statics = replace(whole, mean=whole.mean[:, :size], variance=whole.variance[:, :size])
        general = adapt_means(statics, rows, at)
        members = (corpus.categories == category for category in Category)
        means = [adapt_means(general, rows[own], at[own]).mean for own in members]

        cell = (at * len(Category) + corpus.categories[:, None]) * len(TYPES) + corpus.types[
            :, None
        ]
        shape = torch.Size([len(whole.mean), len(Category), len(TYPES)])
        counts = cell[rows[..., 0] > 0].bincount(minlength=shape.numel()).view(shape)
        typical = typical_values(tables[name], counts)
        # A leaf that the corpus never reaches stands for neutral speech.
        typical[~(typical > 0).any(1), Category.ELSEWHERE] = tables[name][:, -1].mean()
        streams[name] = SubNodes(torch.stack(means, dim=1), typical, tables[name])
    return HierarchicalModel(voice, streams)


def adapt_means(gaussians: Gaussians, rows: Tensor, leaves: Tensor) -> Gaussians:
    """MLLR towards the statistics ``rows (N, trees, K)`` that fall into ``leaves (N, trees)``."""
    pooled = pool(rows.flatten(0, 1), leaves.flatten(), len(gaussians.mean))
    moments = Moments.from_rows(torch.cat([pooled[:, :1], pooled], dim=1))
    classes = regression_classes(gaussians, moments.count, _CLASS_COUNT, _CLASSES)
    return mllr(gaussians, moments.with_prior(gaussians, _TRANSFORM_PRIOR / len(pooled)), classes)
