"""Phones and their times: what a recogniser finds and what the aligner stores."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet


@dataclass(frozen=True)
class Alignment:
    """The phones of one utterance, end to end from its first frame to its last.

    Attributes:
        hop: Samples in a frame.
        phones: Indexes into the model's set of phones.
        durations: Frames in each phone, at least 1.
        states: For each phone, the frames in each of its HMM states; empty if not known.
        words: ``(text, first phone, end phone)`` of each word; empty without a transcript.
        stress: For each word, the stress that the aligner's lexicon gave its vowels; empty if not
            known, and then CMUdict's is taken.
        own_words: Those of the words that were looked up whole in a user's lexicon.
    """

    hop: int
    phones: tuple[int, ...]
    durations: tuple[int, ...]
    states: tuple[tuple[int, ...], ...] = ()
    words: tuple[tuple[str, int, int], ...] = ()
    stress: tuple[tuple[int, ...], ...] = ()
    own_words: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.phones) != len(self.durations) or min(self.durations, default=1) < 1:
            raise VlbrError("an alignment needs one positive duration for each phone")
        if self.states and tuple(map(sum, self.states)) != tuple(self.durations):
            raise VlbrError("state durations must add up to their phone's duration")
        if any(not 0 <= first < end <= len(self.phones) for _, first, end in self.words):
            raise VlbrError("a word must cover some of the alignment's phones")
        if self.stress and len(self.stress) != len(self.words):
            raise VlbrError("an alignment needs the stress of every word or of none")

    @property
    def frames(self) -> int:
        """Length in frames of ``hop`` samples."""
        return sum(self.durations)


def frame_phones(alignments: Sequence[Alignment], hop: int, frames: int) -> Tensor:
    """``(B, frames)``: the phone amid each frame of ``hop`` samples. The last phone runs on."""
    centres = torch.arange(frames) * hop + hop // 2
    rows = []
    for alignment in alignments:
        ends = torch.tensor(alignment.durations).cumsum(0)[:-1] * alignment.hop
        rows.append(torch.tensor(alignment.phones)[torch.searchsorted(ends, centres, right=True)])
    return torch.stack(rows)


def write_alignments(
    path: Path,
    alignments: Mapping[str, Alignment] | Iterable[tuple[str, Alignment]],
    phone_set: PhoneSet = ENGLISH,
) -> None:
    """Write one line of JSON for each utterance id, with the phones spelled out."""
    with atomic_write(path, force=True) as file:
        for name, alignment in (
            alignments.items() if isinstance(alignments, Mapping) else alignments
        ):
            spelled = [phone_set.names[phone] for phone in alignment.phones]
            record = {"id": name, **vars(alignment), "phones": spelled}
            file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")


def read_alignments(path: Path, phone_set: PhoneSet = ENGLISH) -> Mapping[str, Alignment]:
    """Check what `write_alignments` wrote. An alignment is read again when it is looked up."""
    offsets, offset = {}, 0
    with naming(path):
        file = path.open("rb")
    with file:
        for number, line in enumerate(file, start=1):
            try:
                if line.strip():
                    offsets[_parse(line, phone_set)[0]] = offset
            except (ValueError, KeyError, TypeError) as error:
                raise VlbrError(f"{path}, line {number}: not an alignment ({error})") from error
            offset += len(line)
    return _AlignmentFile(path.absolute(), offsets, phone_set)


class _AlignmentFile(Mapping[str, Alignment]):
    def __init__(self, path: Path, offsets: dict[str, int], phone_set: PhoneSet) -> None:
        self._path, self._offsets, self._phone_set = path, offsets, phone_set

    def __getitem__(self, name: str) -> Alignment:
        with self._path.open("rb") as file:
            file.seek(self._offsets[name])
            return _parse(file.readline(), self._phone_set)[1]

    def __contains__(self, name: object) -> bool:
        return name in self._offsets

    def __iter__(self) -> Iterator[str]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


def _parse(line: bytes, phone_set: PhoneSet) -> tuple[str, Alignment]:
    record = json.loads(line)
    return record["id"], Alignment(
        record["hop"],
        tuple(phone_set.index[name] for name in record["phones"]),
        tuple(record["durations"]),
        tuple(map(tuple, record["states"])),
        tuple((text, int(first), int(end)) for text, first, end in record["words"]),
        tuple(map(tuple, record.get("stress", ()))),
        tuple(record.get("own_words", ())),
    )
