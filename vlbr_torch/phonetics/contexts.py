"""Contextual factors, and the questions that a set of them lets the decision trees ask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.classes import phone_classes
from vlbr_torch.phonetics.hts_labels import escape
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE_NAME, PhoneSet
from vlbr_torch.phonetics.questions import Question, read_questions

#: How labels spell a pause. ``x`` is what lies beyond the ends of an utterance.
_PAUSES = ("pau", "sil", "x")
#: Patterns for a label that ends with field J, and so has no syllable labels.
_UNLABELLED = ("*-?", "*-??")
#: Missing syllable labels count as this one, the cell just above the speaker's mean.
NEUTRAL_LABEL = 4

_Values = dict[str, Sequence[object]]


class _Factor(NamedTuple):
    """A field of the label: the pattern around it, and the sets of values to ask about."""

    pattern: str
    values: _Values | Callable[[PhoneSet], _Values]
    from_text: bool = False


def _numbers(first: int, last: int) -> _Values:
    equal: _Values = {f"=={n}": [n] for n in range(first, last + 1)}
    return equal | {f"<={n}": range(first, n + 1) for n in range(first + 1, last + 1)}


def _any_phone(phone_set: PhoneSet) -> _Values:
    spellings = {name: (escape(name),) for name in phone_set.names} | {PAUSE_NAME: _PAUSES}
    return {
        f"-{escape(name)}": [spelling for member in members for spelling in spellings[member]]
        for name, members in phone_classes(phone_set).items()
    }


def _any_vowel(phone_set: PhoneSet) -> _Values:
    return {
        f"-{escape(name)}": [escape(member) for member in members]
        for name, members in phone_classes(phone_set).items()
        if all(phone_set.is_vowel(phone_set.index[member]) for member in members)
    }


_FLAG: _Values = {"": [1]}
_LABEL = _numbers(0, 7)

FACTORS = {
    "second_previous_phone": _Factor("{}^*", _any_phone),
    "previous_phone": _Factor("*^{}-*", _any_phone),
    "phone": _Factor("*-{}+*", _any_phone),
    "next_phone": _Factor("*+{}=*", _any_phone),
    "second_next_phone": _Factor("*={}@*", _any_phone),
    "previous_syllable_phones": _Factor("*_{}/B:*", _numbers(0, 6)),
    "syllable_phones": _Factor("*-{}@*", _numbers(1, 6)),
    "syllable_vowel": _Factor("*|{}/C:*", _any_vowel),
    "previous_syllable_stress": _Factor("*/A:{}_*", _FLAG, from_text=True),
    "previous_syllable_accent": _Factor("*_{}_*", _FLAG, from_text=True),
    "syllable_stress": _Factor("*/B:{}-*", _FLAG, from_text=True),
    "syllable_accent": _Factor("*-{}-*", _FLAG, from_text=True),
    "previous_syllable_pitch": _Factor("*/K:{}_*", _LABEL),
    "previous_syllable_energy": _Factor("*_{}/L:*", _LABEL),
    "syllable_pitch": _Factor("*/L:{}_*", _LABEL),
    "syllable_energy": _Factor("*/L:*_{}", _LABEL),
    # None of the paper's three sets has the factors below.
    "phone_from_syllable_start": _Factor("*@{}_*", _numbers(1, 5)),
    "phone_from_syllable_end": _Factor("*_{}/A:*", _numbers(1, 5)),
    "next_syllable_phones": _Factor("*+{}/D:*", _numbers(0, 6)),
    "next_syllable_stress": _Factor("*/C:{}+*", _FLAG, from_text=True),
    "next_syllable_accent": _Factor("*+{}+*", _FLAG, from_text=True),
    "syllable_from_word_start": _Factor("*@{}-*", _numbers(1, 4), from_text=True),
    "syllable_from_word_end": _Factor("*-{}&*", _numbers(1, 4), from_text=True),
    "syllable_from_phrase_start": _Factor("*&{}-*", _numbers(1, 9), from_text=True),
    "syllable_from_phrase_end": _Factor("*-{}#*", _numbers(1, 9), from_text=True),
    "content_word": _Factor("*/E:{}+*", {"": ["content"]}, from_text=True),
}

#: A set that has a syllable's pitch and its energy also asks whether p = e = m, for each m.
_JOINT = {
    "previous_syllable": _Factor("*/K:{0}_{0}/*", {f"=={m}": [m] for m in range(8)}),
    "syllable": _Factor("*/L:{0}_{0}", {f"=={m}": [m] for m in range(8)}),
}


def _ask(name: str, factor: _Factor, phone_set: PhoneSet) -> Iterator[Question]:
    asked = factor.values(phone_set) if callable(factor.values) else factor.values
    for suffix, values in asked.items():
        # Field H of a pause is often spelled x=x@1=2, which must not pass for an absent phone.
        patterns = tuple(factor.pattern.format(v).replace("=x@*", "=x@*/A:*") for v in values)
        if _is_syllable_label(factor.pattern) and NEUTRAL_LABEL in values:
            patterns += _UNLABELLED
        yield Question(name + suffix, patterns)


def _is_syllable_label(pattern: str) -> bool:
    return "/K:" in pattern or "/L:" in pattern


@dataclass(frozen=True)
class ContextSet:
    """What a voice may know of a phone's surroundings.

    Attributes:
        name: What the set is called.
        questions: All that its trees may ask.
        from_text: Whether its labels need the words, which the receiver of a codec does not have.
        phone_set: The phones that its labels name.
    """

    name: str
    questions: tuple[Question, ...]
    from_text: bool
    phone_set: PhoneSet = ENGLISH

    @property
    def uses_syllable_labels(self) -> bool:
        """Whether any question is about the pitch and energy labels."""
        return any(_is_syllable_label(p) for question in self.questions for p in question.patterns)

    @classmethod
    def from_factors(
        cls,
        name: str,
        factors: Sequence[str] = (),
        question_file: str | None = None,
        phone_set: PhoneSet = ENGLISH,
    ) -> "ContextSet":
        """The set that a file in ``conf/context`` describes.

        Args:
            name: What the set is called.
            factors: Keys of `FACTORS`.
            question_file: An HTS question file to add, whose labels are made from the text.
            phone_set: The phones, whose classes the factors ask about.
        """
        chosen = {}
        for factor in factors:
            if factor not in FACTORS:
                known = ", ".join(FACTORS)
                raise VlbrError(f"context set {name}: no factor {factor!r}; there are {known}")
            chosen[factor] = FACTORS[factor]
        for syllable, joint in _JOINT.items():
            if {f"{syllable}_pitch", f"{syllable}_energy"} <= set(factors):
                chosen[f"{syllable}_pitch_and_energy"] = joint
        own = [question for item in chosen.items() for question in _ask(*item, phone_set)]
        added = read_questions(question_file) if question_file else []
        questions = {question.name: question for question in own + added}
        if not questions:
            raise VlbrError(f"context set {name}: it needs factors or a question file")
        from_text = bool(added) or any(factor.from_text for factor in chosen.values())
        return cls(name, tuple(questions.values()), from_text, phone_set)
