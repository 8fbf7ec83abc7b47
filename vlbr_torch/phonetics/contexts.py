"""Contextual factors, and the questions that a set of them lets the decision trees ask."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.phones import VOWELS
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
    values: _Values
    from_text: bool = False


def _numbers(first: int, last: int) -> _Values:
    equal: _Values = {f"=={n}": [n] for n in range(first, last + 1)}
    return equal | {f"<={n}": range(first, n + 1) for n in range(first + 1, last + 1)}


_PHONES: _Values = {
    f"-{name}": [spelling for m in members for spelling in (_PAUSES if m == "pau" else [m])]
    for name, members in PHONE_CLASSES.items()
}
_VOWELS: _Values = {
    f"-{name}": members for name, members in PHONE_CLASSES.items() if set(members) <= set(VOWELS)
}
_FLAG: _Values = {"": [1]}
_LABEL = _numbers(0, 7)

FACTORS = {
    "second_previous_phone": _Factor("{}^*", _PHONES),
    "previous_phone": _Factor("*^{}-*", _PHONES),
    "phone": _Factor("*-{}+*", _PHONES),
    "next_phone": _Factor("*+{}=*", _PHONES),
    "second_next_phone": _Factor("*={}@*", _PHONES),
    "previous_syllable_phones": _Factor("*_{}/B:*", _numbers(0, 6)),
    "syllable_phones": _Factor("*-{}@*", _numbers(1, 6)),
    "syllable_vowel": _Factor("*|{}/C:*", _VOWELS),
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


def _ask(name: str, factor: _Factor) -> Iterator[Question]:
    for suffix, values in factor.values.items():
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
    """

    name: str
    questions: tuple[Question, ...]
    from_text: bool

    @property
    def uses_syllable_labels(self) -> bool:
        """Whether any question is about the pitch and energy labels."""
        return any(_is_syllable_label(p) for question in self.questions for p in question.patterns)

    @classmethod
    def from_factors(
        cls, name: str, factors: Sequence[str] = (), question_file: str | None = None
    ) -> "ContextSet":
        """The set that a file in ``conf/context`` describes.

        Args:
            name: What the set is called.
            factors: Keys of `FACTORS`.
            question_file: An HTS question file to add, whose labels are made from the text.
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
        own = [question for item in chosen.items() for question in _ask(*item)]
        added = read_questions(question_file) if question_file else []
        questions = {question.name: question for question in own + added}
        if not questions:
            raise VlbrError(f"context set {name}: it needs factors or a question file")
        from_text = bool(added) or any(factor.from_text for factor in chosen.values())
        return cls(name, tuple(questions.values()), from_text)
