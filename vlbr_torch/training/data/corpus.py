"""A run's recordings: which corpora they come from, their splits, and their features."""

import hashlib
import logging
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.tables import TABLE_SUFFIXES
from vlbr_torch.training.data.corpora import Utterance, check_candidates, take_inventory
from vlbr_torch.training.data.held_out import without_test_speech
from vlbr_torch.training.data.manifest import format_manifest
from vlbr_torch.training.data.shards import Place, Shards, content_keys
from vlbr_torch.training.data.skips import check_skipped
from vlbr_torch.training.data.splits import HeldOut, Selection, assign_splits

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """One corpus.

    Attributes:
        path: Under the data's root.
        transcribed: If false, no text is read. If ``"partly"``, a recording may lack its text.
        weight: Factor on how often the networks draw each of its seconds.
    """

    path: str
    transcribed: bool | str = True
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.transcribed not in (True, False, "partly"):
            raise VlbrError(f"data.corpora: {self.path}: transcribed is true, false or partly")
        if not (isinstance(self.weight, int | float) and 0 < self.weight < math.inf):
            raise VlbrError(f"data.corpora: {self.path}: a weight is a number above 0")


@dataclass(frozen=True)
class DataSettings:
    """The config's ``data``.

    Attributes:
        root: The folder of the corpora.
        corpora: Each a path, or the fields of a `Source`.
        test, adapt, validation, exclude: Patterns and lists, as `Selection` takes them.
        transcribed: For the corpora that do not say.
        test_share, adapt_share, validation_share: Of the recordings, for a split that has none.
        held_out_limit: The most recordings that each of those shares may come to.
        workers: Processes that analyse recordings and draw batches. None is as many as suit the
            machine, and 0 leaves all to the training process.
    """

    root: str
    corpora: Sequence[Any]
    test: Sequence[str] | str = ()
    adapt: Sequence[str] | str = ()
    validation: Sequence[str] | str = ()
    exclude: Sequence[str] | str = ()
    transcribed: bool = True
    test_share: float = 0.0
    adapt_share: float = 0.0
    validation_share: float = 0.0
    held_out_limit: int | None = 200
    workers: int | None = None

    def __post_init__(self) -> None:
        for key in ("test_share", "adapt_share", "validation_share"):
            if not 0 <= getattr(self, key) < 1:
                raise VlbrError(f"data.{key}: expected a share from 0 to below 1")
        for key in ("held_out_limit", "workers"):
            if (getattr(self, key) or 0) < 0:
                raise VlbrError(f"data.{key}: expected 0 or more")
        if not 0 < len({Path(source.path) for source in self.sources}) == len(self.sources):
            raise VlbrError("data.corpora must list at least one corpus, and none twice")

    @cached_property
    def sources(self) -> list[Source]:
        """The ``corpora``, spelled out."""
        found = []
        for corpus in self.corpora:
            fields = dict(corpus) if isinstance(corpus, Mapping) else {"path": corpus}
            if "path" not in fields or not set(fields) <= {"path", "transcribed", "weight"}:
                raise VlbrError(f"data.corpora: {corpus} takes a path, transcribed and weight")
            transcribed = fields.get("transcribed", self.transcribed)
            found.append(Source(str(fields["path"]), transcribed, fields.get("weight", 1.0)))
        return found


class _Entry(NamedTuple):
    source: Source
    key: str


class Corpus:
    """All of a run's corpora as one. Memory holds a line for each recording, and disk the rest.

    With ``has_lexicon``, a transcript may be in any script.
    """

    def __init__(
        self,
        settings: DataSettings,
        cache: Path,
        analyzer: Analyzer,
        code: str,
        has_lexicon: bool = False,
    ) -> None:
        self.has_lexicon = has_lexicon
        self.settings, self.cache, self.analyzer = settings, cache, analyzer
        self._shards = Shards(cache, analyzer, code)
        self._splits: dict[str, list[Utterance]] = {}
        self._totals: dict[Source, int] = {}
        self._skipped: dict[Source, list[str]] = {}

    def utterances(self, *splits: str) -> list[Utterance]:
        """The usable recordings of the named splits, in a fixed order, analysed if they were not.

        The splits are ``"train"``, ``"adapt"``, ``"valid"`` and ``"test"``; see `assign_splits`.
        """
        for split in sorted(set(splits) - set(self._splits)):
            chosen = self.listed(split)
            keys = [self._entries[utterance].key for utterance in chosen]
            workers = self.settings.workers
            failures = self._shards.prepare(
                dict(zip(keys, chosen, strict=True)),
                torch.get_num_threads() if workers is None else workers,
            )
            self._splits[split] = []
            for key, utterance in zip(keys, chosen, strict=True):
                if key in self._shards.places:
                    self._splits[split].append(utterance)
                else:
                    cause = failures.get(key, f"{utterance.path}: cannot be read")
                    log.warning("skipped %s", cause)
                    self._skipped[self._entries[utterance].source].append(cause)
            for source in self.settings.sources:
                self._check_skipped(source)
        return [utterance for split in splits for utterance in self._splits[split]]

    def listed(self, *splits: str) -> list[Utterance]:
        """As `utterances`, but with no analysis, which may still find some unreadable."""
        if (
            "train" in splits
            and self._entries
            and not {"train", "adapt"} & {*self._split_of.values()}
        ):
            cause = (
                "data.test and data.validation leave nothing to train on"
                if self.settings.test or "valid" in self._split_of.values()
                else "holds only ARCTIC's sentences 451 to 500, which are the test split and "
                "never train anything; add some of the others"
            )
            raise VlbrError(f"{self.settings.root}: {cause}")
        return [one for split in splits for one, own in self._split_of.items() if own == split]

    def test_manifest(self, folder: Path) -> bytes:
        """The list of the test split, for ``folder``. Empty if no stage has read the corpus."""
        if "_split_of" not in vars(self):
            return b""
        utterances = self._splits.get("test", self.listed("test"))
        return format_manifest(((one, self.key(one)) for one in utterances), folder)

    def features(self, utterance: Utterance) -> Features:
        """The analysis of one of the `utterances`."""
        return self._shards.features(self._entry(utterance).key)

    def waveform(self, utterance: Utterance) -> Tensor:
        """Its ``(N,)`` samples at 16 kHz."""
        return self._shards.waveform(self._entry(utterance).key)

    def place(self, utterance: Utterance) -> Place:
        """Where its frames lie on disk."""
        return self._shards.places[self._entry(utterance).key]

    def key(self, utterance: Utterance) -> str:
        """A hash of its audio."""
        return self._entry(utterance).key

    def source(self, utterance: Utterance) -> Source:
        """The corpus that it comes from."""
        return self._entry(utterance).source

    def fingerprint(self) -> str:
        """A hash of every recording's name, text, content and split, wherever the root is."""
        digest = hashlib.sha256()
        for utterance, entry in self._entries.items():
            split = self._split_of[utterance]
            digest.update(
                ascii((*entry, utterance.speaker, utterance.id, utterance.text, split)).encode()
            )
        return digest.hexdigest()

    def _check_skipped(self, source: Source) -> None:
        path = Path(self.settings.root, source.path)
        check_skipped(path, self._skipped[source], self._totals[source])

    def _entry(self, utterance: Utterance) -> _Entry:
        """By name alone, since a stage may have marked words in the text."""
        return self._named[utterance.speaker, utterance.id]

    @cached_property
    def _named(self) -> dict[tuple[str, str], _Entry]:
        return {
            (utterance.speaker, utterance.id): entry for utterance, entry in self._entries.items()
        }

    @cached_property
    def _entries(self) -> dict[Utterance, _Entry]:
        entries, names = {}, set()
        exclude = Selection("data.exclude", self.settings.exclude, self.settings.root)
        sources = self.settings.sources
        paths = [Path(self.settings.root, source.path).absolute() for source in sources]
        if missing := [str(path) for path in paths if not path.exists()]:  # reading takes minutes
            raise VlbrError(f"{some_of(missing)}: no such folder")
        for source, path in zip(sources, paths, strict=True):
            found, self._skipped[source] = _read(
                path, source, exclude, self._test, self.has_lexicon
            )
            self._totals[source] = len(found) + len(self._skipped[source])
            self._check_skipped(source)
            if any((utterance.speaker, utterance.id) in names for utterance in found):
                prefix = "-".join(re.findall(r"\w+", source.path))
                found = [
                    utterance._replace(speaker=f"{prefix}-{utterance.speaker}")
                    for utterance in found
                ]
            names |= {(utterance.speaker, utterance.id) for utterance in found}
            memo = self.cache / "hashes" / f"{hashlib.sha256(bytes(path)).hexdigest()[:16]}.json"
            for utterance, key in zip(found, content_keys(found, memo), strict=True):
                entries[utterance] = _Entry(source, key)
        return entries

    @cached_property
    def _test(self) -> Selection:
        return Selection("data.test", self.settings.test, self.settings.root)

    @cached_property
    def _split_of(self) -> dict[Utterance, str]:
        settings = self.settings
        valid = Selection("data.validation", settings.validation, settings.root)
        adapt = Selection("data.adapt", settings.adapt, settings.root)
        splits = assign_splits(
            {utterance: entry.key for utterance, entry in self._entries.items()},
            HeldOut(self._test, settings.test_share),
            HeldOut(valid, settings.validation_share),
            HeldOut(adapt, settings.adapt_share),
            settings.held_out_limit,
        )
        sizes = Counter(splits.values())
        log.info("recordings: %s", ", ".join(f"{sizes[name]} {name}" for name in sorted(sizes)))
        return splits


def _read(
    path: Path, source: Source, exclude: Selection, test: Selection, has_lexicon: bool
) -> tuple[list[Utterance], list[str]]:
    """One corpus's usable recordings, and a cause for each that was wanted and is skipped."""
    if path.is_file() and path.suffix.lower() not in TABLE_SUFFIXES:
        utterance = Utterance(path.stem, path.stem, path, "")
        return [] if utterance in exclude else [utterance], []
    transcribed = bool(source.transcribed)
    candidates = without_test_speech(take_inventory(path, transcribed), test)
    wanted = [candidate for candidate in candidates if candidate.utterance not in exclude]
    if candidates and not wanted:
        return [], []
    is_partly = source.transcribed == "partly"
    return check_candidates(path, wanted, transcribed, is_partly, is_english=not has_lexicon)
