"""Sets of phones. English has CMUdict's 39 phones and schwa, spelled as Festival spells them.

A phone's index is its place in its set, and the pause is first. Streams and models depend on that.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part

PAUSE, PAUSE_NAME = 0, "pau"
#: The most phones in a set, besides the pause. The stream format has this limit.
MAX_PHONES = 250

#: A voiced consonant of one of these classes is a sonorant.
_SONORANT_CLASSES = frozenset(("sonorant", "nasal", "liquid", "glide", "approximant", "lateral"))


class BroadClass(IntEnum):
    """What the stream format and the rule for syllables know of a phone."""

    PAUSE = 0
    VOWEL = 1
    SONORANT = 2
    VOICED_OBSTRUENT = 3
    VOICELESS = 4


@dataclass(frozen=True, repr=False)
class PhoneSet:
    """A model's phones.

    Attributes:
        names: The symbols, of which the first is the pause.
        classes: Each phone's, as a file of phones lists them. The pause has none.
        is_english: Whether it is the set that CMUdict and the rules for English text are for.
    """

    names: tuple[str, ...]
    classes: tuple[tuple[str, ...], ...]
    is_english: bool = False

    @classmethod
    def of(cls, rows: Iterable[Sequence[str]], is_english: bool = False) -> Self:
        """The pause, and a phone for each row of a symbol and its classes."""
        phones = {PAUSE_NAME: tuple[str, ...]()}
        for name, *classes in rows:
            check_phone(name, classes, phones)
            phones[name] = tuple(classes)
        if len(phones) > 1 + MAX_PHONES:
            raise VlbrError(f"{len(phones) - 1} phones; a stream can hold {MAX_PHONES}")
        if not any("vowel" in classes for classes in phones.values()):
            raise VlbrError("no phone has the class vowel, which syllables need")
        return cls(tuple(phones), tuple(phones.values()), is_english)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return "ENGLISH" if self.is_english else f"PhoneSet({' '.join(self.names)})"

    @cached_property
    def index(self) -> dict[str, int]:
        """Each phone's index, by its name."""
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def broad_classes(self) -> tuple[int, ...]:
        """Each phone's `BroadClass`."""
        return tuple(int(_broad_class(classes)) for classes in self.classes)

    @cached_property
    def voiced(self) -> tuple[bool, ...]:
        """Whether each phone has a pitch."""
        silent = BroadClass.PAUSE, BroadClass.VOICELESS
        return tuple(kind not in silent for kind in self.broad_classes)

    def is_vowel(self, phone: int) -> bool:
        """Whether the phone with this index is the nucleus of a syllable."""
        return self.broad_classes[phone] == BroadClass.VOWEL

    def require_english(self, feature: str) -> None:
        """Refuse something that has been made for English alone."""
        if not self.is_english:
            raise VlbrError(f"{feature} works only in English, and the model has phones of its own")

    def lines(self) -> list[str]:
        """The lines of its file of phones."""
        rows = zip(self.names[1:], self.classes[1:], strict=True)
        return [" ".join((name, *classes)) for name, classes in rows]

    def settings(self) -> dict[str, Any]:
        """What a stored part says of its phones. Of English it says nothing."""
        return {} if self.is_english else {"phones": self.lines()}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "PhoneSet":
        """The set of a stored part, whose settings may include these `settings`."""
        if "phones" not in settings:
            return ENGLISH
        lines = settings["phones"]
        if not (type(lines) is list and all(type(line) is str and line.strip() for line in lines)):
            raise VlbrError("the model's list of phones is damaged")
        return cls.of(line.split() for line in lines)

    def to_part(self) -> Part:
        """The part ``phones``, which an English model does without."""
        return Part({"kind": "phones", **self.settings()}, {})

    @classmethod
    def of_model(cls, parts: Mapping[str, Part]) -> "PhoneSet":
        """The set of the model that has these parts."""
        return (
            cls.from_settings(parts["phones"].options("phones")) if "phones" in parts else ENGLISH
        )


def check_phone(name: str, classes: Sequence[str], earlier: Mapping[str, object]) -> None:
    """Refuse a row that cannot follow the ``earlier`` phones in a set."""
    if name == PAUSE_NAME:
        raise VlbrError(f"{name} is the pause, which every set has by itself")
    if not name.isprintable():
        raise VlbrError(f"{name[:20]!r} holds a character that cannot be seen")
    if name in earlier:
        raise VlbrError(f"{name!r} is listed twice")
    if "vowel" not in classes and ("voiced" in classes) == ("unvoiced" in classes):
        raise VlbrError(
            f"{name[:20]!r} needs one of the classes vowel, voiced and unvoiced, as in: m voiced"
        )


def _broad_class(classes: Sequence[str]) -> BroadClass:
    if "vowel" in classes:
        return BroadClass.VOWEL
    if "voiced" in classes:
        is_sonorant = _SONORANT_CLASSES.intersection(classes)
        return BroadClass.SONORANT if is_sonorant else BroadClass.VOICED_OBSTRUENT
    return BroadClass.VOICELESS if classes else BroadClass.PAUSE


VOWELS = (
    "aa", "ae", "ah", "ao", "aw", "ax", "ay", "eh", "er", "ey", "ih", "iy", "ow", "oy", "uh", "uw",
)  # fmt: skip
SONORANTS = ("l", "m", "n", "ng", "r", "w", "y")
VOICED_OBSTRUENTS = ("b", "d", "dh", "g", "jh", "v", "z", "zh")
VOICELESS = ("ch", "f", "hh", "k", "p", "s", "sh", "t", "th")

ENGLISH = PhoneSet.of(
    [
        *((name, "vowel") for name in VOWELS),
        *((name, "voiced", "sonorant") for name in SONORANTS),
        *((name, "voiced") for name in VOICED_OBSTRUENTS),
        *((name, "unvoiced") for name in VOICELESS),
    ],
    is_english=True,
)

# For the code that is about English alone.
PHONES, INDEX, BROAD_CLASS = ENGLISH.names, ENGLISH.index, ENGLISH.broad_classes
is_vowel = ENGLISH.is_vowel
