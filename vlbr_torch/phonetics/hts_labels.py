"""HTS label files: a monophone or full-context label on each line, with or without times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from pathlib import Path

from vlbr_torch.audio.framing import MAX_SAMPLES, SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_write
from vlbr_torch.io.text import read_text
from vlbr_torch.phonetics.phones import ENGLISH, INDEX, PAUSE, PhoneSet

#: Label times count units of 100 ns.
_UNITS_PER_SAMPLE = 10_000_000 // SAMPLE_RATE
_SCORE = r"(?:\s+[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?)?"
#: Times, the label and its state. HTK may add a score, and the model and the word with theirs.
_LINE = re.compile(
    r"(?:([0-9]{1,18})\s+(?:([0-9]{1,18})\s+)?)?([!-Z\\^-~\xa1-\U0010ffff]+)(?:\[([0-9]{1,2})\](?:\s+[!-~]+)?)?"
    rf"{_SCORE}(?(1)(?:\s+[^-+.0-9\s]\S*{_SCORE})*)"
)
_CENTRE = re.compile(r"(?:[^-+]*-)?([^-+]+)(?:\+.*)?")
#: What cannot stand in a label's phone: the marks that part its fields or that question files use,
#: a digit at the start, and the words that labels have for a pause and for no phone.
_RESERVED = re.compile(r"[!-/;-@\[-^`{-}‘’“”]|^[0-9]|^x$|^s(?=il$)")
#: Phones of Festival's larger set, and the nearest of ours.
_OTHER_SPELLINGS = {
    "sil": "pau", "sp": "pau", "h#": "pau", "brth": "pau", "axr": "er", "ix": "ih", "dx": "t",
    "el": "l", "em": "m", "en": "n", "nx": "n", "hv": "hh",
}  # fmt: skip


def escape(symbol: str) -> str:
    """A phone or a class as labels and questions spell it, with `_RESERVED` characters as in URLs.

    >>> [escape(symbol) for symbol in ("aː", "a:", "@", "2:", "x")]
    ['aː', 'a:', '%40', '%32:', '%78']
    """
    return _RESERVED.sub(lambda match: "%" + match[0].encode().hex("%").upper(), symbol)


@cache
def label_names(phone_set: PhoneSet) -> tuple[str, ...]:
    """How labels spell each phone of a set."""
    return tuple(map(escape, phone_set.names))


def centre_phone(label: str, phone_set: PhoneSet = ENGLISH) -> int:
    """The phone that a monophone, triphone or full-context label is about."""
    found = _CENTRE.fullmatch(label)
    name = found[1] if found else label
    phone = _phones_by_spelling(phone_set).get(name)
    if phone is None:
        examples = "k, ae" if phone_set.is_english else label_names(phone_set)[1]
        raise VlbrError(f"{name[:20]!r} is not a phone of the set, such as {examples} or pau")
    return phone


@cache
def _phones_by_spelling(phone_set: PhoneSet) -> dict[str, int]:
    others = {spelling: INDEX[name] for spelling, name in _OTHER_SPELLINGS.items()}
    if not phone_set.is_english:
        others = {spelling: phone for spelling, phone in others.items() if phone == PAUSE}
    return others | {name: phone for phone, name in enumerate(label_names(phone_set))}


@dataclass(frozen=True)
class LabelFile:
    """The labels of an utterance, one for each phone, and when each ends, in 100 ns, if known."""

    labels: tuple[str, ...]
    ends: tuple[int, ...] = ()
    phone_set: PhoneSet = ENGLISH

    @classmethod
    def from_durations(
        cls,
        labels: Sequence[str],
        durations: Sequence[int],
        hop: int,
        phone_set: PhoneSet = ENGLISH,
    ) -> "LabelFile":
        """Time labels by durations in frames of ``hop`` samples."""
        ends = (frame * hop * _UNITS_PER_SAMPLE for frame in accumulate(durations))
        return cls(tuple(labels), tuple(ends), phone_set)

    @property
    def phones(self) -> tuple[int, ...]:
        """Each label's centre phone."""
        return tuple(centre_phone(label, self.phone_set) for label in self.labels)

    def durations(self, hop: int) -> list[int]:
        """Frames of ``hop`` samples in each phone, from rounded boundaries. One can be zero."""
        if not self.ends:
            raise VlbrError("the labels have no times")
        frame = hop * _UNITS_PER_SAMPLE
        edges = [(end + frame // 2) // frame for end in self.ends]
        return [end - start for start, end in zip([0, *edges], edges, strict=False)]


def read_labels(path: str | Path, phone_set: PhoneSet = ENGLISH) -> LabelFile:
    """Read a label file. The lines of a state alignment, ``label[2]`` and on, merge into phones.

    As in HTK, a label with a start and no end lasts until the next starts, so the last has no
    length; and ``///`` parts alternative transcriptions, of which the first is read.
    """
    labels: list[str] = []
    ends: list[int] = []
    last_state, is_open = None, False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() == "///":
            break
        if not line.strip():
            continue
        try:
            found = _LINE.fullmatch(line.strip())
            if found is None:
                raise VlbrError("expected a label, or its start and end in 100 ns and then a label")
            start, end, label, state = found.groups()
            centre_phone(label, phone_set)
            if labels and (start is not None) != bool(ends):
                raise VlbrError("either every label or none must have times")
            if start is not None:
                if is_open:
                    _check_times(ends[-1], int(start), ends[-1])
                    ends[-1] = int(start)
                is_open, end = end is None, end or start
                _check_times(int(start), int(end), ends[-1] if ends else 0)
        except VlbrError as error:
            raise VlbrError(f"{path}, line {number}: {error}") from None
        if state and last_state and int(state) > int(last_state) and label == labels[-1]:
            del labels[-1], ends[-1:]
        last_state = state
        labels.append(label)
        ends += [] if end is None else [int(end)]
    if not labels:
        raise VlbrError(f"{path}: no labels in the file")
    return LabelFile(tuple(labels), tuple(ends), phone_set)


def _check_times(start: int, end: int, previous_end: int) -> None:
    if abs(start - previous_end) >= _UNITS_PER_SAMPLE:
        raise VlbrError(f"the label starts at {start}, not at {previous_end}, where the last ended")
    if end < max(start, previous_end):
        raise VlbrError("the label ends before it starts")
    if end > MAX_SAMPLES * _UNITS_PER_SAMPLE:
        raise VlbrError("the label ends after more than four hours; times count 100 ns")


def write_labels(path: str | Path, labels: LabelFile, force: bool = False) -> None:
    """Write a label file."""
    lines: Sequence[str] = labels.labels
    if labels.ends:
        timed = zip((0, *labels.ends[:-1]), labels.ends, labels.labels, strict=True)
        lines = [f"{start} {end} {label}" for start, end, label in timed]
    with atomic_write(path, force) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
