"""A trained hearer for one language, and stress levels for text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part, load_model
from vlbr_torch.phonetics.text import Word
from vlbr_torch.prosody.hearer import english
from vlbr_torch.prosody.hearer.confusion import Confusions, ConfusionTable
from vlbr_torch.prosody.hearer.ideal import ideal_stress
from vlbr_torch.prosody.hearer.language import PUNCTUATION, Language, Sound
from vlbr_torch.prosody.hearer.ngram import BOUNDARY, UNKNOWN, Floats, NGram
from vlbr_torch.prosody.hearer.practical import CANDIDATES, Ranking, Regression, rank
from vlbr_torch.prosody.hearer.tagger import Tagger

#: How many features `Hearer.features` adds to the paper's when it has ``priors``.
ADDED_FEATURES = 9


@dataclass(frozen=True)
class Hearer:
    """A language model, confusion sets over its vocabulary, and a regression to stress levels.

    Attributes:
        language: ``english`` or ``mandarin``.
        ngram: The language model.
        sounds: The syllables of each unit in its vocabulary.
        method: How confusion sets are made, from 1 to 5.
        table: For method 2.
        regression: From `features` to levels, once trained.
        priors: The mean level of each unit in labelled speech. The paper has nothing like it.
        tagger: Gives the `levels` in place of the regression. It is stored as a part of its own.
    """

    language: str
    ngram: NGram
    sounds: tuple[Sound, ...]
    method: int = 3
    table: ConfusionTable | None = None
    regression: Regression | None = None
    priors: Floats | None = None
    tagger: Tagger | None = None

    @classmethod
    def over(cls, language: str, ngram: NGram) -> "Hearer":
        """An untrained hearer with this language model."""
        sounds = map(load_language(language).sound, ngram.units[UNKNOWN + 1 :])
        return cls(language, ngram, ((), (), *sounds))

    @cached_property
    def confusions(self) -> Confusions:
        """The confusion sets."""
        language = load_language(self.language)
        return Confusions(language, self.ngram.units, self.sounds, self.method, self.table)

    @property
    def trained(self) -> Regression:
        """The regression, which must be there."""
        if self.regression is None:
            raise VlbrError("this hearer has not been trained on stress levels")
        return self.regression

    def rankings(self, sentence: Sequence[str]) -> list[Ranking]:
        """The likeliest confusions of each unit, as in Figure 1 of the paper."""
        ids = self.ngram.ids(sentence)
        rivals = map(self.confusions.practical, sentence, self._sounds(sentence))
        return [rank(self.ngram, ids, place, others) for place, others in enumerate(rivals)]

    def features(self, sentence: Sequence[str]) -> Floats:
        """``(units, features)``: the paper's ``CANDIDATES``, then with ``priors`` the added ones.

        Those are the priors of the word and its neighbours, whether a mark or an edge lies before
        and after it, its syllables, and its probability alone and in context.
        """
        rankings = self.rankings(sentence)
        margins = np.array([ranking.features() for ranking in rankings])
        if self.priors is None:
            return margins
        ids = np.array([BOUNDARY, *self.ngram.ids(sentence), BOUNDARY])
        edges = np.array([True, *(unit in PUNCTUATION for unit in sentence), True])
        priors = np.where(edges, 0, self.priors[ids])
        added = (
            *(priors[1:-1], priors[:-2], priors[2:], edges[:-2], edges[2:]),
            priors[1:-1] * edges[2:],
            [min(len(sound), 4) for sound in self._sounds(sentence)],
            np.log10(self.ngram.discounted[0][ids[1:-1]]),
            [ranking.own for ranking in rankings],
        )
        return np.column_stack([margins, *added])

    def levels(self, units: Sequence[str]) -> list[int]:
        """The level of each unit: 0 light, 1 medial, 2 heavy. Marks get 0."""
        predict = self.tagger.levels if self.tagger else self._practical
        return [
            0 if unit in PUNCTUATION else level
            for sentence in _sentences(units)
            for unit, level in zip(sentence, predict(sentence), strict=True)
        ]

    def ideal(self, units: Sequence[str]) -> list[float]:
        """The ideal model's stress for each unit, from 0 to 1."""
        return [
            stress
            for sentence in _sentences(units)
            for stress in ideal_stress(
                self.ngram, self.confusions, sentence, self._sounds(sentence)
            )
        ]

    def _practical(self, sentence: Sequence[str]) -> list[int]:
        return self.trained.levels(self.features(sentence)).tolist()

    def _sounds(self, units: Sequence[str]) -> list[Sound]:
        sound = load_language(self.language).sound
        pairs = zip(units, self.ngram.ids(units), strict=True)
        return [sound(unit) if index == UNKNOWN else self.sounds[index] for unit, index in pairs]

    def to_part(self) -> Part:
        """The trained hearer as stored in a model."""
        table = [[*pair, value] for pair, value in (self.table or {}).items()]
        config = {"kind": "hearer", "language": self.language, "order": self.ngram.order}
        lines = map(" ".join, zip(self.ngram.units, map(" ".join, self.sounds), strict=True))
        text = np.frombuffer("\n".join(lines).encode(), np.uint8)
        arrays: dict[str, np.ndarray] = {"vocabulary": text.copy()}
        arrays |= self.trained._asdict()
        if self.priors is not None:
            arrays["priors"] = self.priors.astype(np.float16)
        for length, keys in enumerate(self.ngram.keys[1:], 1):
            arrays[f"keys.{length}"] = (
                keys.astype(np.int32) if keys.max(initial=0) < 2**31 else keys
            )
        for name, levels in (("direct", self.ngram.discounted), ("rest", self.ngram.backoff)):
            arrays |= {f"{name}.{n}": np.log(p).astype(np.float16) for n, p in enumerate(levels)}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return Part(config | {"method": self.method, "table": table}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "Hearer":
        """The hearer that `to_part` stored."""
        options = part.options("hearer")
        try:
            arrays = {name: tensor.numpy() for name, tensor in part.tensors.items()}
            lines = [
                line.split(" ") for line in arrays["vocabulary"].tobytes().decode().split("\n")
            ]
            lengths = range(options["order"])
            ngram = NGram(
                tuple(line[0] for line in lines),
                [
                    np.arange(len(lines)),
                    *(arrays[f"keys.{n}"].astype(np.int64) for n in lengths[1:]),
                ],
                [np.exp(arrays[f"direct.{n}"].astype(float)) for n in lengths],
                [np.exp(arrays[f"rest.{n}"].astype(float)) for n in lengths[:-1]],
            )
            hearer = cls(
                options["language"],
                ngram,
                tuple(tuple(filter(None, line[1:])) for line in lines),
                int(options["method"]),
                {(said, heard): float(value) for said, heard, value in options["table"]},
                Regression(arrays["weights"], arrays["thresholds"]),
                arrays.get("priors"),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise VlbrError(f"the hearer model is damaged: {error}") from error
        shapes = [keys.shape for keys in ngram.keys]
        features = CANDIDATES + (0 if hearer.priors is None else ADDED_FEATURES)
        if not (
            [array.shape for array in (*ngram.discounted, *ngram.backoff)] == shapes + shapes[:-1]
            and all(len(shape) == 1 for shape in shapes)
            and len(lines) > UNKNOWN
            and arrays.get("priors", ngram.keys[0]).shape == shapes[0]
            and (arrays["weights"].shape, arrays["thresholds"].shape) == ((features + 1,), (2,))
        ):
            raise VlbrError("the hearer model is damaged: its arrays do not fit each other")
        return hearer

    def with_confusions(self, method: int, table: ConfusionTable | None = None) -> "Hearer":
        """This hearer with other confusion sets, and no regression or tagger."""
        return replace(self, method=method, table=table, regression=None, tagger=None)


@cache
def load_hearer(language: str, model: str | Path = "hearer") -> Hearer:
    """The hearer for a language, from the shipped model or from a folder."""
    parts = load_model(model).parts
    part, tagger = parts.get(f"hearer.{language}"), parts.get(f"tagger.{language}")
    if part is None:
        raise VlbrError(f"{model}: the model has no hearer for {language.capitalize()}")
    hearer = Hearer.from_part(part)
    return replace(hearer, tagger=Tagger.from_part(tagger, hearer.ngram)) if tagger else hearer


def stress_levels(words: Sequence[Word], model: str | Path = "hearer") -> list[int]:
    """For each English word: 0 for light stress, 1 for medial and 2 for heavy."""
    units = english.word_units(words)
    levels = load_hearer("english", model).levels(units)
    return [level for unit, level in zip(units, levels, strict=True) if unit not in PUNCTUATION]


def _sentences(units: Sequence[str]) -> Iterator[Sequence[str]]:
    start = 0
    for end, unit in enumerate(units, 1):
        if unit in (".", "?", "!") or end == len(units):
            yield units[start:end]
            start = end


def load_language(name: str) -> Language:
    """The language ``english`` or ``mandarin``."""
    if name == "mandarin":
        from vlbr_torch.prosody.hearer import mandarin

        return mandarin
    return english
