"""Which recordings a run trains, adapts, validates and tests on."""

import hashlib
import logging
import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.io.tables import TABLE_SUFFIXES, Row, has_audio_suffix, locate, read_table
from vlbr_torch.io.times import overlap
from vlbr_torch.training.data.corpora import Utterance

log = logging.getLogger(__name__)

#: The split of ARCTIC's test sentences when the user tests on others. No stage reads it.
_UNUSED = "unused"


class Selection:
    """The recordings that a key such as ``data.test`` names, by patterns and by lists.

    A pattern is a glob over an id or a file's name. With a slash it is over ``SPEAKER/ID``, or the
    path below the root. A list is a file of such names without wildcards, or any corpus's table.
    """

    def __init__(self, key: str, entries: str | Sequence[str], root: str) -> None:
        self._key = key
        self._root = Path(os.path.abspath(root))  # noqa: PTH100  (as the corpus has it)
        self._patterns: list[str] = []
        #: Each list's rows, by the file that they name, or else by their name as it is written.
        self._rows: dict[Path | str, list[Row]] = defaultdict(list)
        for entry in [entries] if isinstance(entries, str) else map(str, entries):
            if Path(entry).suffix.lower() in TABLE_SUFFIXES:
                self._read_list(entry)
            else:
                self._patterns.append(_composed(entry))

    def __bool__(self) -> bool:
        return bool(self._patterns or self._rows)

    def __contains__(self, utterance: object) -> bool:
        return bool(self and isinstance(utterance, Utterance) and self._matches(utterance))

    def choose(self, utterances: Iterable[Utterance]) -> set[Utterance]:
        """Those that are named. A pattern that names none is a mistake, and so is such a list."""
        matches = {utterance: self._matches(utterance) for utterance in utterances} if self else {}
        used = set().union(*matches.values())
        for pattern in self._patterns:
            if pattern not in used:
                example = next(iter(matches), None)
                names = (
                    f"; they have names such as {example.speaker}/{example.id}" if example else ""
                )
                raise VlbrError(f"{self._key}: {pattern} matches no recording{names}")
        rows = [row for rows in self._rows.values() for row in rows]
        unused = [f"{row.name} ({row.source})" for row in rows if row not in used]
        if unused and len(unused) == len(rows):
            raise VlbrError(f"{self._key}: the corpus has none of {some_of(unused)}")
        if unused:
            log.warning("%s: the corpus has no usable %s", self._key, some_of(unused))
        return {utterance for utterance, entries in matches.items() if entries}

    def _read_list(self, entry: str) -> None:
        table = next((path for path in (Path(entry), self._root / entry) if path.is_file()), None)
        if not table:
            raise VlbrError(f"{self._key}: {entry}: no such list, here or under data.root")
        rows = read_table(table, needs_text=False)
        if not rows:
            raise VlbrError(f"{self._key}: {table}: lists no recordings")
        for row in rows:
            name = _composed(row.name.replace("\\", "/"))
            path = locate(table, row.name)
            # A bare id means that recording of every speaker, even if one lies beside the list.
            is_path = path and ("/" in name or has_audio_suffix(name) or row.span)
            self._rows[path.resolve() if path and is_path else name].append(row)

    def _matches(self, utterance: Utterance) -> list[str | Row]:
        """The patterns and the rows that name an utterance."""
        bare = [_composed(name) for name in (utterance.id, utterance.path.name)]
        long = [_composed(f"{utterance.speaker}/{utterance.id}")]
        if utterance.path.is_relative_to(self._root) and utterance.path != self._root:
            path = PurePosixPath(_composed(utterance.path.relative_to(self._root).as_posix()))
            long += [str(path), str(path.with_suffix(""))]
        matches: list[str | Row] = [
            pattern
            for pattern in self._patterns
            if any(fnmatchcase(name, pattern) for name in (long if "/" in pattern else bare))
        ]
        names: list[Path | str] = [*bare, *long, utterance.path.resolve()] if self._rows else []
        for name in names:
            matches += [
                row for row in self._rows.get(name, ()) if overlap(row.span, utterance.span)
            ]
        return matches


@dataclass(frozen=True)
class HeldOut:
    """How one split is chosen: the user's ``selection``, or else a ``share`` of the corpus."""

    selection: Selection
    share: float


def assign_splits(
    keys: Mapping[Utterance, str], test: HeldOut, valid: HeldOut, adapt: HeldOut, limit: int | None
) -> dict[Utterance, str]:
    """Each utterance's split: ``train``, ``adapt``, ``valid`` or ``test``.

    What the user names comes first, then Cernak et al.'s split of ARCTIC. A split that is still
    empty takes its share of the rest.

    Args:
        keys: For each utterance, a hash of its audio.
        limit: The most utterances that a share may come to.
    """
    splits = dict.fromkeys(test.selection.choose(keys), "test")
    arctic = {one: cernak_split(one) for one in keys if one.text and one not in splits}
    reserved = [utterance for utterance, split in arctic.items() if split == "test"]
    if reserved and test.selection:
        log.warning("left out %d of ARCTIC's test sentences, which never train", len(reserved))
    splits |= dict.fromkeys(reserved, _UNUSED if test.selection else "test")

    def rest() -> list[Utterance]:
        return [utterance for utterance in keys if utterance not in splits]

    splits |= {utterance: "valid" for utterance in rest() if utterance in valid.selection}
    splits |= dict.fromkeys(adapt.selection.choose(rest()), "adapt")
    if "test" not in splits.values():
        splits |= dict.fromkeys(_sample(rest(), keys, test.share, limit), "test")
    if "valid" not in splits.values():
        splits |= dict.fromkeys(_validation_sample(rest(), keys, valid.share, limit), "valid")
    if not adapt.selection:
        later = [utterance for utterance in rest() if arctic.get(utterance) == "adapt"]
        splits |= dict.fromkeys(later or _sample(rest(), keys, adapt.share, limit), "adapt")
    return {utterance: splits.get(utterance, "train") for utterance in keys}


def cernak_split(utterance: Utterance) -> str:
    """Cernak et al.'s split of each half of ARCTIC: 1 to 450, 451 to 500, and the rest.

    Anything that is not an ARCTIC sentence is for training.
    """
    match = re.fullmatch(r"arctic_[ab](\d{4})", utterance.id)
    number = int(match[1]) if match else 0
    return "train" if number <= 450 else "test" if number <= 500 else "adapt"


def _sample(
    utterances: Sequence[Utterance], keys: Mapping[Utterance, str], share: float, limit: int | None
) -> list[Utterance]:
    """A share of each speaker's utterances, with any copies of them. It depends on no seed.

    They are taken in an order of their texts, so speakers who read the same sentences give up the
    same ones, and a small share lies within a larger one.
    """
    by_speaker = defaultdict(list)
    distinct = {keys[utterance]: utterance for utterance in _transcribed_if_any(utterances)}
    for key, utterance in distinct.items():
        words = " ".join(re.findall(r"\w+", utterance.text.casefold()))
        by_speaker[utterance.speaker].append((hashlib.sha256(words.encode()).digest(), key))
    ranked = sorted(
        ((rank + 0.5) / len(own), text, key)
        for own in by_speaker.values()
        for rank, (text, key) in enumerate(sorted(own))
    )
    count = _at_most(round(share * len(ranked)), ranked, limit)
    chosen = {key for _, _, key in ranked[:count]}
    return [utterance for utterance in utterances if keys[utterance] in chosen]


def _validation_sample(
    utterances: Sequence[Utterance], keys: Mapping[Utterance, str], share: float, limit: int | None
) -> list[Utterance]:
    """Even a small corpus gives one, so that its networks have a validation curve."""
    usable = sorted(_transcribed_if_any(utterances), key=keys.__getitem__)
    return usable[: _at_most(math.ceil(share * len(usable)), usable, limit)]


def _transcribed_if_any(utterances: Sequence[Utterance]) -> Sequence[Utterance]:
    return [utterance for utterance in utterances if utterance.text] or utterances


def _at_most(count: int, available: Collection[object], limit: int | None) -> int:
    """Within the limit, and with one left to train on."""
    return max(0, min(count, len(available) - 1, count if limit is None else limit))


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)
