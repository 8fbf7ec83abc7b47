"""Full-context labels in the English format of HTS, as Festival writes them.

A field that is not known, such as anything about words when there is no text, is ``x``.
"""

from bisect import bisect_left
from collections.abc import Sequence

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.hts_labels import label_names
from vlbr_torch.phonetics.phones import ENGLISH, PhoneSet
from vlbr_torch.phonetics.script import Script
from vlbr_torch.phonetics.syllables import syllabify

_NO_SYLLABLE = "x-x-x@x-x&x-x#x-x$x-x!x-x;x-x|x"
_NO_WORD = "x+x@x+x&x+x#x+x"


def full_context_labels(script: Script) -> list[str]:
    """One label for each phone of ``script``."""
    spelled = label_names(script.phone_set)
    names = ["x", "x", *(spelled[phone] for phone in script.phones), "x", "x"]
    spans = [syllable.phones for syllable in script.syllables]
    syllables, words, phrases = _syllables(script), _words(script), _phrases(script)
    labels = []
    for position, (_, current, _) in enumerate(_neighbours(spans, len(script.phones))):
        place = "x_x" if current is None else _place(position, spans[current], "_")
        quinphone = "{}^{}-{}+{}={}".format(*names[position : position + 5])
        labels.append(
            f"{quinphone}@{place}{syllables[position]}{words[position]}{phrases[position]}"
        )
    return labels


def add_syllable_labels(
    labels: Sequence[str],
    phones: Sequence[int],
    syllables: Sequence[tuple[int, int]],
    phone_set: PhoneSet = ENGLISH,
) -> list[str]:
    """Append the pitch and energy labels of the last syllable and this one: ``/K:3_4/L:5_4``.

    ``syllables`` has a pair for each syllable of ``syllabify(phones)``.
    """
    spans = syllabify(phones, phone_set)
    if len(spans) != len(syllables):
        raise VlbrError(f"{len(spans)} syllables cannot have {len(syllables)} pairs of labels")
    pairs: dict[int | None, str] = {None: "x_x"}
    pairs.update((index, f"{pitch}_{energy}") for index, (pitch, energy) in enumerate(syllables))
    return [
        f"{label}/K:{pairs[before]}/L:{pairs[current]}"
        for label, (before, current, _) in zip(labels, _neighbours(spans, len(phones)), strict=True)
    ]


def signal_labels(
    phones: Sequence[int], syllables: Sequence[tuple[int, int]], phone_set: PhoneSet = ENGLISH
) -> list[str]:
    """The labels that a receiver can make: from the phones, and any pitch and energy labels."""
    labels = full_context_labels(Script.from_phones(phones, phone_set))
    return add_syllable_labels(labels, phones, syllables, phone_set) if syllables else labels


def _neighbours(spans: Sequence[range], phones: int) -> list[tuple[int | None, ...]]:
    """For each phone: which span is before it, which holds it, and which is after it."""
    starts = [span.start for span in spans]
    result = []
    for position in range(phones):
        after = bisect_left(starts, position + 1)
        inside = after > 0 and position in spans[after - 1]
        indexes = (after - 1 - inside, after - 1 if inside else -1, after)
        result.append(tuple(index if 0 <= index < len(spans) else None for index in indexes))
    return result


def _place(index: int, span: range, separator: str) -> str:
    """Position within ``span`` from its start and from its end, both counted from 1."""
    return f"{index - span.start + 1}{separator}{span.stop - index}"


def _distances(index: int, marked: Sequence[int], separator: str) -> str:
    """How far back and how far on the nearest other marked item is; 0 if there is none."""
    back = min((index - other for other in marked if other < index), default=0)
    on = min((other - index for other in marked if other > index), default=0)
    return f"{back}{separator}{on}"


def _phrase_syllables(script: Script, phrase: range) -> range:
    return range(script.words[phrase[0]].syllables.start, script.words[phrase[-1]].syllables.stop)


def _syllables(script: Script) -> list[str]:
    """Fields A to C of each phone."""
    spelled = label_names(script.phone_set)
    places = dict.fromkeys(range(len(script.syllables)), "x-x&x-x#x-x$x-x!x-x;x-x")
    for phrase in script.phrases:
        members = _phrase_syllables(script, phrase)
        stressed = [index for index in members if script.syllables[index].stressed]
        accented = [index for index in members if script.syllables[index].accented]
        for word in script.words[phrase.start : phrase.stop]:
            for index in word.syllables:
                # Festival counts from 1, and leaves out the first syllable of the phrase.
                stresses, accents = (
                    f"{1 + sum(members.start < other < index for other in marked)}"
                    f"-{1 + sum(other > index for other in marked)}"
                    for marked in (stressed, accented)
                )
                places[index] = (
                    f"{_place(index, word.syllables, '-')}&{_place(index, members, '-')}"
                    f"#{stresses}${accents}"
                    f"!{_distances(index, stressed, '-')};{_distances(index, accented, '-')}"
                )

    def summary(index: int | None, separator: str) -> str:
        phones, *flags = ((), False, False) if index is None else script.syllables[index]
        marks = ("x" if flag is None else str(int(flag)) for flag in flags)
        return separator.join([*marks, str(len(phones))])

    def details(index: int | None) -> str:
        if index is None:
            return _NO_SYLLABLE
        phones = (script.phones[position] for position in script.syllables[index].phones)
        vowel = next(filter(script.phone_set.is_vowel, phones))
        return f"{summary(index, '-')}@{places[index]}|{spelled[vowel]}"

    spans = [syllable.phones for syllable in script.syllables]
    return [
        f"/A:{summary(before, '_')}/B:{details(current)}/C:{summary(after, '+')}"
        for before, current, after in _neighbours(spans, len(script.phones))
    ]


def _words(script: Script) -> list[str]:
    """Fields D to F of each phone."""
    if not script.words:
        return [f"/D:x_x/E:{_NO_WORD}/F:x_x"] * len(script.phones)
    summaries: dict[int | None, str] = {None: "0_0"}
    details: dict[int | None, str] = {None: _NO_WORD}
    for phrase in script.phrases:
        content = [index for index in phrase if script.words[index].part_of_speech == "content"]
        for index in phrase:
            word = script.words[index]
            before = 1 + sum(other < index for other in content)
            summaries[index] = f"{word.part_of_speech}_{len(word.syllables)}"
            details[index] = (
                f"{word.part_of_speech}+{len(word.syllables)}@{_place(index, phrase, '+')}"
                f"&{before}+{sum(other > index for other in content)}"
                f"#{_distances(index, content, '+')}"
            )
    spans = [word.phones for word in script.words]
    return [
        f"/D:{summaries[before]}/E:{details[current]}/F:{summaries[after]}"
        for before, current, after in _neighbours(spans, len(script.phones))
    ]


def _phrases(script: Script) -> list[str]:
    """Fields G to J of each phone."""
    if not script.words:
        return ["/G:x_x/H:x=x^x=x|x/I:x=x/J:x+x-x"] * len(script.phones)
    phrases = script.phrases
    sizes: dict[int | None, tuple[int, int]] = {None: (0, 0)}
    details: dict[int | None, str] = {None: f"x=x^1={len(phrases)}|0"}
    spans = []
    for index, phrase in enumerate(phrases):
        first, last = script.words[phrase[0]], script.words[phrase[-1]]
        spans.append(range(first.phones.start, last.phones.stop))
        sizes[index] = (len(_phrase_syllables(script, phrase)), len(phrase))
        tone = {"?": "H-H%", ",": "L-H%"}.get(last.word.punctuation, "L-L%")
        place = _place(index, range(len(phrases)), "=")
        details[index] = "{}={}^{}|{}".format(*sizes[index], place, tone)
    whole = f"{len(script.syllables)}+{len(script.words)}-{len(phrases)}"
    return [
        "/G:{}_{}/H:{}/I:{}={}/J:{}".format(*sizes[before], details[current], *sizes[after], whole)
        for before, current, after in _neighbours(spans, len(script.phones))
    ]
