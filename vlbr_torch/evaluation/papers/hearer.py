"""The experiments of Hu et al. (2004): accuracy on English, and the paper's Mandarin examples."""

import argparse
import random
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics.distances import bootstrap
from vlbr_torch.phonetics.lexicon import pronounce
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.text import words
from vlbr_torch.prosody.hearer.confusion import (
    METHODS,
    ConfusionTable,
    count_confusions,
    read_confusions,
)
from vlbr_torch.prosody.hearer.ideal import syllable_units
from vlbr_torch.prosody.hearer.language import prosodic_words, show
from vlbr_torch.prosody.hearer.model import Hearer, load_hearer, load_language
from vlbr_torch.prosody.hearer.ngram import Floats, Ids, NGram
from vlbr_torch.prosody.hearer.practical import CANDIDATES, Regression
from vlbr_torch.training.data.corpora import read_corpus
from vlbr_torch.training.prosody import hearer as training
from vlbr_torch.training.prosody.hearer import UNLABELLED, Labelled

#: The size of the paper's training set.
PAPER_WORDS = 7390

#: The paper's closing examples with the levels that it prints, and the sentence of its Figure 1.
EXAMPLES = (
    ("这里 有 黑色 的 玫瑰", "0 1 2 1"),
    ("这里 有 红色 的 玫瑰", "2 1 0 1"),
    ("这里 是 科大 讯飞 研究 中心", "1 1 2 2 1 1"),
    ("中国队 正式 踏上 了 第八次 冲击 世界杯 的 征程", "2 1 1 2 1 1 2"),
)
ADDRESS = ("合肥", "工业", "大学", "南区", "四百", "三十", "七号")

_RECORDINGS = 100


class Scores(NamedTuple):
    """Per cent of levels right and two off, and the correlation of predicted with true levels."""

    accuracy: float
    serious: float
    correlation: float

    @classmethod
    def of(cls, predicted: Ids, levels: Ids) -> "Scores":
        """Score ``(N,)`` predictions. A constant one has no correlation."""
        errors = abs(predicted - levels)
        return cls(100 * np.mean(errors == 0), 100 * np.mean(errors == 2), _r(predicted, levels))


def word_majority(train: Iterable[Labelled], test: Iterable[Labelled]) -> Ids:
    """For each labelled test word, its commonest level in training, or that of words seen once."""
    seen: defaultdict[str, Counter[int]] = defaultdict(Counter)
    for unit, level in _labelled(train):
        seen[unit][level] += 1
    best = {unit: counts.most_common(1)[0][0] for unit, counts in seen.items()}
    rare = Counter(best[unit] for unit, counts in seen.items() if counts.total() == 1)
    unseen = max(rare, key=rare.__getitem__, default=0)
    return np.array([best.get(unit, unseen) for unit, _ in _labelled(test)])


def recognizer_confusions(model: str, folder: Path) -> ConfusionTable:
    """The confusions of a codec's recogniser on a seeded sample of a corpus."""
    from vlbr_torch.codec import Codec

    codec, corpus = Codec.load(model), read_corpus(folder)
    pairs = []
    for utterance in random.Random(0).sample(corpus, min(_RECORDINGS, len(corpus))):
        said = [PHONES[p] for word in words(utterance.text) for p in pronounce(word.text).phones]
        heard = codec.analyze(utterance.read(), SAMPLE_RATE).phone_names
        pairs.append((said, [phone for phone in heard if phone != "pau"]))
    return count_confusions(pairs)


def english(hearer: Hearer, folder: Path, table: ConfusionTable | None) -> None:
    """Print the counterparts of the paper's Tables 4 and 5."""
    train, test = training.split_speakers(training.read_labelled(folder / "dev.txt.xz"))
    sample = train[:: max(1, len(_labelled(train)) // PAPER_WORDS)]
    print(f"Correlation of the regression with the levels, on {len(_labelled(sample))} words")
    plain, correlations = {}, {}
    for method, name in METHODS.items():
        if method != 2 or table:
            untrained = replace(hearer.with_confusions(method, table), priors=None)
            features, levels = training.examples(untrained, sample)
            plain[method] = replace(untrained, regression=Regression.fit(features, levels))
            correlations[method] = _r(plain[method].trained.estimates(features), levels)
            print(f"  {method}  {correlations[method]:.3f}  {name}")
    best = plain[max(correlations, key=lambda method: np.nan_to_num(correlations[method]))]

    if hearer.method not in plain:
        raise VlbrError("a hearer that uses method 2 needs --confusions or --recognizer")
    features, levels = training.examples(hearer, test)
    text = training.read_labelled(folder / "train_100_may2019.txt.xz")
    majority = Counter(level for _, level in _labelled(train)).most_common(1)[0][0]
    systems = {
        "majority class": np.full_like(levels, majority),
        "per-word majority": word_majority([*text, *train], test),
        f"paper's, method {hearer.method}": plain[hearer.method].trained.levels(
            features[:, :CANDIDATES]
        ),
        f"paper's, method {best.method}": best.trained.levels(training.examples(best, test)[0]),
        "with added features": hearer.trained.levels(features),
    }
    _print_scores(systems, test, majority)
    print("\nWith added features; rows are labelled, columns predicted")
    print(np.bincount(3 * levels + systems["with added features"], minlength=9).reshape(3, 3))


def english_test(hearer: Hearer, folder: Path, path: Path) -> None:
    """Print the scores of `vlbr stress` and of two baselines on a file that trained neither."""
    test = training.read_labelled(path)
    names = ("train_100_may2019.txt.xz", "dev.txt.xz")
    train = [sentence for name in names for sentence in training.read_labelled(folder / name)]
    majority = Counter(level for _, level in _labelled(train)).most_common(1)[0][0]
    predicted = [
        guess
        for sentence in test
        for guess, level in zip(hearer.levels(sentence.units), sentence.levels, strict=True)
        if level != UNLABELLED
    ]
    systems = {
        "majority class": np.full(len(predicted), majority),
        "per-word majority": word_majority(train, test),
        "vlbr stress": np.array(predicted),
    }
    _print_scores(systems, test, majority)


def _print_scores(systems: dict[str, Ids], test: Sequence[Labelled], majority: int) -> None:
    levels = np.array([level for _, level in _labelled(test)])
    speakers = np.array([sentence.speaker for sentence in test for _ in _labelled([sentence])])
    groups = [speakers == speaker for speaker in np.unique(speakers)]
    print(f"\nTest: {len(levels)} words of {len(groups)} speakers; 95 % intervals over speakers")
    print(f"{'':22}accuracy  serious  correlation  points above the majority class")
    for name, predicted in systems.items():
        gain = 100.0 * (predicted == levels) - 100.0 * (levels == majority)
        interval = bootstrap([gain[g].mean() for g in groups], [g.sum() for g in groups])
        accuracy, serious, correlation = Scores.of(predicted, levels)
        scores = f"{accuracy:8.1f} {serious:8.1f} {correlation:12.3f}"
        print(f"{name:22}{scores}  {interval:.1f}")


def mandarin(shipped: Hearer, text: Path) -> None:
    """Print the paper's examples, its Figure 1 and its Table 3, under models of this text."""
    language = load_language("mandarin")
    seen, unseen = training.hold_out(training.read_segmented(text))
    hearer = training.mandarin_hearer(seen, (1, 1, 2), 8000)
    hearer = training.borrow(hearer, shipped.trained.weights, unseen)
    for sentence, printed in EXAMPLES:
        units = sentence.split()
        print(f"{show(language, units, hearer.levels(units))}    paper: {printed}")
    print("\nBest candidates by method 3")
    for word, (ids, scores, own) in zip(ADDRESS, hearer.rankings(ADDRESS), strict=True):
        names = [
            hearer.ngram.units[unit_id] if hearer.sounds[unit_id] else word for unit_id in ids[:6]
        ]
        rivals = "  ".join(
            f"{name} {score:.1f}" for name, score in zip(names, scores, strict=False)
        )
        print(f"  {word} {own:.1f}:  {rivals}")

    sentences = (
        syllable_units([word for word, _ in prosodic_words(language, sentence)])
        for sentence in seen
    )
    syllabic = Hearer.over("mandarin", NGram.fit(sentences, (1, 1, 1, 2, 2))).with_confusions(1)
    stress = syllabic.ideal(syllable_units(ADDRESS))[::2]
    print("\nIdeal model on syllables, by method 1")
    print(" ", show(language, list("".join(ADDRESS)), stress))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the experiment of one language."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("language", choices=["english", "mandarin"])
    parser.add_argument("--model", default="hearer", help="a model from experiment=hearer")
    parser.add_argument("--prominence", type=Path, default=Path("data/prominence"))
    parser.add_argument("--text", type=Path, default=Path("data/mandarin/segmented.txt"))
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--confusions", type=Path, help="a table of phones for method 2")
    source.add_argument("--recognizer", metavar="MODEL", help="take that table from this codec")
    source.add_argument("--test", type=Path, help="only score the model, on these English labels")
    parser.add_argument("--recordings", type=Path, default=Path("data/LibriSpeech/dev-clean"))
    args = parser.parse_args(argv)
    if args.test and args.language != "english":
        parser.error("--test is for english")
    try:
        hearer = load_hearer(args.language, args.model)
        if args.language == "mandarin":
            mandarin(hearer, args.text)
        elif args.test:
            english_test(hearer, args.prominence, args.test)
        elif args.recognizer:
            english(
                hearer, args.prominence, recognizer_confusions(args.recognizer, args.recordings)
            )
        else:
            table = read_confusions(args.confusions) if args.confusions else None
            english(hearer, args.prominence, table)
    except VlbrError as error:
        sys.exit(f"vlbr: {error}")


def _labelled(sentences: Iterable[Labelled]) -> list[tuple[str, int]]:
    pairs = (
        pair for sentence in sentences for pair in zip(sentence.units, sentence.levels, strict=True)
    )
    return [(unit, level) for unit, level in pairs if level != UNLABELLED]


def _r(first: Floats | Ids, second: Ids) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) else float("nan")


if __name__ == "__main__":
    main()
