"""The stage that adds a stress tagger to an English hearer."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from tqdm import tqdm

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.hearer.model import Hearer
from vlbr_torch.prosody.hearer.ngram import BOUNDARY, UNKNOWN, NGram
from vlbr_torch.prosody.hearer.tagger import LEVELS, Tagger
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.prosody.hearer import UNLABELLED, Labelled, read_labelled
from vlbr_torch.training.run import Run

_BATCH_UNITS = 1500
_LEARNING_RATE, _WEIGHT_DECAY = 5e-3, 0.05
#: The share of words that are shown as unknown, so that their endings are learned too.
_HIDDEN = 0.03


@Traits(recordings=False, trainer=False)
def train_tagger(run: Run, text: str, labels: str, epochs: int) -> None:
    """A stage that adds ``tagger.english``: see ``experiment=tagger``."""
    if "hearer.english" not in run.parts:
        raise VlbrError(f"{run.folder}: an earlier stage must make the part hearer.english")
    if epochs < 1:
        raise VlbrError(f"tagger.epochs must be at least 1, not {epochs}")
    root, ngram = (
        Path(run.config["data"]["root"]),
        Hearer.from_part(run.parts["hearer.english"]).ngram,
    )
    corpora = read_labelled(root / text), read_labelled(root / labels)
    run.parts["tagger.english"] = fit_tagger(ngram, *corpora, epochs, run.config["seed"]).to_part()


def fit_tagger(
    ngram: NGram, text: Sequence[Labelled], labelled: Sequence[Labelled], epochs: int, seed: int
) -> Tagger:
    """Learn from both sets of sentences to give the levels as ``labelled`` does.

    ``text`` may be labelled by another standard. So ``labelled`` has an output layer of its own,
    which is added to the common one.
    """
    torch.manual_seed(seed)
    tagger, rng = Tagger(ngram), random.Random(seed)
    own = nn.Linear(tagger.output.in_features, LEVELS)
    batches = [(*batch, False) for batch in _batches(tagger, text)]
    batches += [(*batch, True) for batch in _batches(tagger, labelled)]
    steps = [batch for _ in range(epochs) for batch in rng.sample(batches, len(batches))]
    weights = [*tagger.parameters(), *own.parameters()]
    optimizer = torch.optim.AdamW(weights, _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True)
    # A linear rise over the first tenth, and a linear fall over the rest.
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1), (len(steps) - step) / 0.9) / len(steps)
    )
    for codes, levels, is_own in tqdm(steps, "training the tagger", mininterval=2, delay=2):
        codes, hidden = codes.clone(), torch.rand(levels.shape) < _HIDDEN
        codes[..., 0][hidden & (codes[..., 0] != BOUNDARY)] = UNKNOWN
        layer = tagger(codes)
        scores = tagger.output(layer) + is_own * own(layer)
        loss = cross_entropy(scores.mT, levels, ignore_index=UNLABELLED, reduction="sum")
        optimizer.zero_grad()
        (loss / _BATCH_UNITS).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        tagger.output.weight.add_(own.weight)
        tagger.output.bias.add_(own.bias)
    return tagger.eval()


def _batches(tagger: Tagger, sentences: Sequence[Labelled]) -> Iterator[tuple[Tensor, Tensor]]:
    """Codes ``(B, T, 4)`` and levels ``(B, T)`` of sentences of about one length."""
    left = sorted(sentences, key=lambda sentence: -len(sentence.units))
    while left:
        count = max(1, _BATCH_UNITS // len(left[0].units))
        batch, left = left[:count], left[count:]
        yield (
            pad_sequence([tagger.codes(sentence.units) for sentence in batch], True, BOUNDARY),
            pad_sequence([torch.tensor(sentence.levels) for sentence in batch], True, UNLABELLED),
        )
