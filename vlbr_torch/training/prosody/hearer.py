"""Training the hearer model, from text with and without stress levels."""

import lzma
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from tqdm import tqdm

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.text import read_text
from vlbr_torch.prosody.hearer import english
from vlbr_torch.prosody.hearer.confusion import read_confusions
from vlbr_torch.prosody.hearer.language import PUNCTUATION
from vlbr_torch.prosody.hearer.model import Hearer
from vlbr_torch.prosody.hearer.ngram import Floats, Ids, NGram
from vlbr_torch.prosody.hearer.practical import CANDIDATES, Regression
from vlbr_torch.training.config.stage import Traits

if TYPE_CHECKING:
    from vlbr_torch.training.run import Run

#: The level of a unit that has none.
UNLABELLED = -1

#: A word's prior starts as that of rare words, with the weight of this many sightings.
_PRIOR_WEIGHT = 5
#: The shares of words below level 1 and below level 2 in Table 5 of the paper.
_PAPER_SHARES = (2229 / 7390, 5434 / 7390)


class Labelled(NamedTuple):
    """A sentence's units, and the stress level of each."""

    speaker: str
    units: list[str]
    levels: list[int]


def read_labelled(path: str | Path, language: str = "english") -> list[Labelled]:
    """Read the format of the Helsinki Prosody Corpus, plain or ``.xz``.

    A line ``<file> SPEAKER_...`` starts a sentence. Any other has a word and 0, 1, 2 or ``NA``.
    """
    sentences: list[Labelled] = []
    for number, line in enumerate(_read(Path(path)).split("\n"), 1):
        if not line.strip():
            continue
        token, label, *_ = [*line.split(), ""]
        if token == "<file>":
            sentences.append(Labelled(label.partition("_")[0], [], []))
            continue
        if label not in ("0", "1", "2", "NA") or not sentences:
            raise VlbrError(f"{path}, line {number}: expected <file>, or a word and its level")
        units = _units(token, language)
        main = max(units, key=len, default="")
        for unit in units:
            labelled = label != "NA" and unit is main and unit not in PUNCTUATION
            sentences[-1].units.append(unit)
            sentences[-1].levels.append(int(label) if labelled else UNLABELLED)
    if not any(max(sentence.levels, default=UNLABELLED) > UNLABELLED for sentence in sentences):
        raise VlbrError(f"{path}: no labelled words")
    return [sentence for sentence in sentences if sentence.units]


def read_segmented(path: str | Path) -> list[list[str]]:
    """Read Mandarin sentences, one to a line, with spaces between words. Tags such as /n go."""
    from vlbr_torch.prosody.hearer.mandarin import tidy

    lines = re.sub(r"/[A-Za-z]+", "", _read(Path(path))).split("\n")
    sentences = [units for line in lines if (units := tidy(line.split()))]
    if len(sentences) < 2:
        raise VlbrError(f"{path}: segmented text needs at least two sentences, one to a line")
    return sentences


def split_speakers(sentences: Sequence[Labelled]) -> tuple[list[Labelled], list[Labelled]]:
    """Sentences to train on and to test on: those of every other speaker."""
    tested = set(sorted({sentence.speaker for sentence in sentences})[1::2])
    train = [sentence for sentence in sentences if sentence.speaker not in tested]
    return train, [sentence for sentence in sentences if sentence.speaker in tested]


def word_priors(ngram: NGram, sentences: Sequence[Labelled]) -> Floats:
    """The mean level of each unit of the vocabulary, drawn towards that of all words alike."""
    ids = np.array([unit_id for sentence in sentences for unit_id in ngram.ids(sentence.units)])
    levels = np.array([level for sentence in sentences for level in sentence.levels])
    ids, levels = ids[levels > UNLABELLED], levels[levels > UNLABELLED]
    counts = np.bincount(ids, minlength=len(ngram.units))
    sums = np.bincount(ids, levels, minlength=len(ngram.units))
    typical = np.mean(sums[counts > 0] / counts[counts > 0])
    return (sums + _PRIOR_WEIGHT * typical) / (counts + _PRIOR_WEIGHT)


def examples(hearer: Hearer, sentences: Sequence[Labelled]) -> tuple[Floats, Ids]:
    """The ``(N, features)`` and ``(N,)`` levels of the labelled words."""
    progress = tqdm(sentences, "ranking confusions", mininterval=2, disable=None)
    features = np.concatenate([hearer.features(sentence.units) for sentence in progress])
    levels = np.array([level for sentence in sentences for level in sentence.levels])
    return features[levels > UNLABELLED], levels[levels > UNLABELLED]


def english_hearer(text: Sequence[Labelled], least_counts: Sequence[int]) -> Hearer:
    """A hearer whose language model and priors come from ``text``. It has no regression yet."""
    ngram = NGram.fit((sentence.units for sentence in text), least_counts)
    return replace(Hearer.over("english", ngram), priors=word_priors(ngram, text))


def mandarin_hearer(
    text: Sequence[Sequence[str]], least_counts: Sequence[int], common_words: int
) -> Hearer:
    """A hearer for a segmented text and the commonest dictionary words, with no regression yet."""
    from vlbr_torch.prosody.hearer import mandarin

    return Hearer.over(
        "mandarin", NGram.fit(text, least_counts, mandarin.common_words(common_words))
    )


def hold_out(text: Sequence[list[str]]) -> tuple[Sequence[list[str]], Sequence[list[str]]]:
    """Text for the n-gram model, and the last tenth, up to 200 sentences, for `borrow`."""
    kept = len(text) - min(200, max(1, len(text) // 10))
    return text[:kept], text[kept:]


def borrow(hearer: Hearer, weights: Floats, sentences: Sequence[Sequence[str]]) -> Hearer:
    """Give a hearer another language's weights, for want of labels in its own.

    The thresholds give the levels in ``sentences`` the shares that they have in the paper's corpus.
    """
    features = [
        row
        for sentence in sentences
        for unit, row in zip(sentence, hearer.features(sentence), strict=True)
        if unit not in PUNCTUATION
    ]
    regression = Regression(weights, np.zeros(2))
    thresholds = np.quantile(regression.estimates(np.array(features)), _PAPER_SHARES)
    return replace(hearer, regression=regression._replace(thresholds=thresholds))


@Traits(recordings=False, trainer=False)
def train_hearer(
    run: "Run",
    text: str,
    labels: str,
    least_counts: Sequence[int],
    method: int,
    confusions: str | None,
    mandarin_text: str | None,
    mandarin_labels: str | None,
    mandarin_confusions: str | None,
    mandarin_least_counts: Sequence[int],
    common_words: int,
) -> None:
    """The stage that adds ``hearer.english`` and ``hearer.mandarin``: see ``experiment=hearer``."""
    root = Path(run.config["data"]["root"])

    def confusing(hearer: Hearer, table: str | None) -> Hearer:
        return hearer.with_confusions(method, read_confusions(root / table) if table else None)

    hearer = confusing(english_hearer(read_labelled(root / text), least_counts), confusions)
    features, levels = examples(hearer, split_speakers(read_labelled(root / labels))[0])
    hearer = replace(hearer, regression=Regression.fit(features, levels))
    run.parts["hearer.english"] = hearer.to_part()
    if not mandarin_text:
        return
    seen, unseen = hold_out(read_segmented(root / mandarin_text))
    hearer = mandarin_hearer(seen, mandarin_least_counts, common_words)
    hearer = confusing(hearer, mandarin_confusions)
    if mandarin_labels:
        labelled = read_labelled(root / mandarin_labels, "mandarin")
        hearer = replace(hearer, regression=Regression.fit(*examples(hearer, labelled)))
    else:
        hearer = borrow(hearer, Regression.fit(features[:, :CANDIDATES], levels).weights, unseen)
    run.parts["hearer.mandarin"] = hearer.to_part()


@cache
def _units(token: str, language: str) -> list[str]:
    if language == "mandarin":
        from vlbr_torch.prosody.hearer.mandarin import tidy

        return tidy([token])
    try:
        return [token] if token in PUNCTUATION else english.units(token)
    except VlbrError:
        return []


def _read(path: Path) -> str:
    if path.suffix != ".xz" or not path.exists():
        return read_text(path)
    try:
        return lzma.decompress(path.read_bytes()).decode("utf-8-sig")
    except (OSError, lzma.LZMAError, UnicodeDecodeError) as error:
        raise VlbrError(f"{path}: cannot be read as compressed UTF-8 text: {error}") from error
