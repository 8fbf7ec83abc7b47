"""The stage that learns one speaker's accent groups and intonation."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.framing import rescale_durations
from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.prosody.intonation.cart import RegressionTree
from vlbr_torch.prosody.intonation.descriptors import HOP, TAGS, Description
from vlbr_torch.prosody.intonation.grammar import Grammar
from vlbr_torch.prosody.intonation.model import (
    EVENT_UNITS,
    IntonationModel,
    event_vector,
    text_groups,
)
from vlbr_torch.prosody.pitch.accent_groups import PitchTrack
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.hmm.syllables import Split, spoken_by
from vlbr_torch.training.run import Run

log = logging.getLogger(__name__)

#: A frame this far from its utterance's median, in ln F0, is taken for an error of the tracker.
_OUTLIER = 0.55


class Example(NamedTuple):
    """An utterance, its F0 ``(T,)`` in Hz, and the accent groups that were found in that."""

    description: Description
    f0: Tensor
    groups: list[range]

    @classmethod
    def analyze(cls, description: Description, f0: Tensor, epsilon: float) -> "Example":
        """Find the groups."""
        return cls(description, f0, PitchTrack(f0, description.timing).accent_groups(epsilon))

    @property
    def group_ends(self) -> Tensor:
        """``(S,)`` whether a group ends with each syllable."""
        return torch.tensor([index == group[-1] for group in self.groups for index in group])


@Traits(trainer=False)
def train_intonation(
    run: Run,
    speaker: str | None,
    splits: Sequence[Split],
    epsilon: float,
    symbols: int,
    iterations: int,
    leaf_units: int,
    leaf_frames: int,
    error_scale: float = 1.0,
) -> None:
    """A stage that adds ``speak.intonation``.

    Algorithm 1 compares ``epsilon`` with ``error_scale`` times the squared error of ln F0, summed
    over 5 ms frames. For the options between those two, see `fit_intonation`.
    """
    if not 0 < error_scale < math.inf:
        raise VlbrError(f"intonation.error_scale is a number above 0, not {error_scale}")
    examples = read_examples(run, speaker, splits, epsilon / error_scale)
    model = fit_intonation(examples, symbols, iterations, leaf_units, leaf_frames)
    run.parts["speak.intonation"] = model.to_part()


def read_examples(
    run: Run, speaker: str | None, splits: Sequence[str], epsilon: float
) -> list[Example]:
    """A speaker's aligned utterances that have syllables and pitch."""
    run.phone_set.require_english("training intonation for text")
    examples = []
    utterances = spoken_by(run, speaker, *splits)
    for utterance, found in tqdm(utterances, "finding accent groups", mininterval=2, delay=2):
        script = Script.from_transcript(utterance.text, found)
        f0 = without_outliers(run.features(utterance).f0[:: HOP // found.hop])
        durations = rescale_durations(list(found.durations), found.hop, HOP, len(f0))
        if script.syllables and f0.any():
            examples.append(Example.analyze(Description(script, durations), f0, epsilon))
    if not examples:
        raise VlbrError(f"{run.folder}: no voiced speech to learn intonation from")
    return examples


def without_outliers(f0: Tensor) -> Tensor:
    """``f0 (T,)`` with the frames that lie near an octave off its median made unvoiced."""
    return f0.where((f0 / f0[f0 > 0].median()).log().abs() < _OUTLIER, 0)


def fit_intonation(
    examples: Sequence[Example], symbols: int, iterations: int, leaf_units: int, leaf_frames: int
) -> IntonationModel:
    """Train the grammar and grow the trees.

    Args:
        examples: One speaker's utterances.
        symbols: Non-terminals of the grammar.
        iterations: Of inside-outside.
        leaf_units: The fewest syllables, words or groups in a leaf.
        leaf_frames: The fewest frames in a leaf of the frame model.
    """
    grammar = _fit_grammar(examples, symbols, iterations)

    def grow(rows: Callable[[Example], tuple[Tensor, Tensor]], leaf: int) -> RegressionTree:
        features, targets = map(torch.cat, zip(*map(rows, examples), strict=True))
        return grow_regression_tree(features, targets, leaf)

    def boundaries(example: Example) -> tuple[Tensor, Tensor]:
        return example.description.boundaries(grammar), example.group_ends[:, None].float()

    def frames(example: Example) -> tuple[Tensor, Tensor]:
        voiced = example.f0 > 0
        return example.description.frames()[voiced], example.f0[voiced, None].log()

    trees = {"boundary": grow(boundaries, leaf_units), "frame": grow(frames, leaf_frames)}
    trees |= {unit: grow(partial(_events, unit), leaf_units) for unit in EVENT_UNITS}
    return IntonationModel(grammar, trees)


def grow_regression_tree(features: Tensor, targets: Tensor, leaf: int) -> RegressionTree:
    """CART from ``features (N, F)`` to ``targets (N, D)``, whose columns all count alike."""
    try:
        from sklearn.tree import DecisionTreeRegressor
    except ImportError:
        raise VlbrError("training intonation needs: pip install 'vlbr-torch[prosody]'") from None

    deviation, mean = torch.std_mean(targets, dim=0, correction=0)
    deviation = deviation.clamp_min(1e-6)
    regressor = DecisionTreeRegressor(min_samples_leaf=leaf, random_state=0)
    tree = regressor.fit(features.numpy(), ((targets - mean) / deviation).numpy()).tree_

    no, yes = torch.tensor(tree.children_left), torch.tensor(tree.children_right)
    inner = no >= 0
    links = torch.where(inner, inner.cumsum(0) - 1, -(~inner).cumsum(0))
    nodes = torch.stack([links[inner], links[no[inner]], links[yes[inner]]], dim=1)
    return RegressionTree(
        Forest(nodes, links[:1]),
        torch.tensor(tree.feature)[inner],
        torch.tensor(tree.threshold)[inner].float(),
        torch.tensor(tree.value)[~inner, :, 0].float() * deviation + mean,
    )


def _fit_grammar(examples: Sequence[Example], symbols: int, iterations: int) -> Grammar:
    corpus = [
        (
            description.tags[phrase.start : phrase.stop],
            [
                range(g.start - phrase.start, g.stop - phrase.start)
                for g in groups
                if g[0] in phrase
            ],
        )
        for description, _, groups in examples
        for phrase in description.phrases
    ]
    grammar = Grammar.random(symbols, TAGS)
    for iteration in range(iterations):
        grammar, likelihood = grammar.reestimate(corpus)
        log.info("inside-outside %d: %.3f nats a syllable", iteration + 1, -likelihood)
    return grammar


def _events(unit: str, example: Example) -> tuple[Tensor, Tensor]:
    description = example.description
    groups = example.groups if unit == "accent-group" else text_groups(description, unit)
    track = PitchTrack(example.f0, description.timing)
    vectors = [event_vector(track.fit(group)[0]) for group in groups]
    return description.groups(groups), torch.tensor(vectors)
