"""English for the hearer model. A syllable is written as its phones and stress: ``s.t.aa.p.1``."""

from collections.abc import Iterable, Sequence
from functools import cache

from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.lexicon import pronounce
from vlbr_torch.phonetics.phones import PHONES, VOWELS
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.phonetics.text import Word, words
from vlbr_torch.prosody.hearer.language import PUNCTUATION, Sound

#: Places for consonants on each side of the vowel.
_CLUSTER = 3
_MISSED_CONSONANT, _OTHER_STRESS = 0.7, 0.9


def units(text: str) -> list[str]:
    """The spoken words of a text, and its punctuation."""
    return word_units(words(text))


def word_units(spoken: Iterable[Word]) -> list[str]:
    """Words and the marks after them."""
    return [unit for word in spoken for unit in (word.text, word.punctuation) if unit]


def is_clitic(unit: str) -> bool:
    """No English word is joined to another."""
    return False


def sound(unit: str) -> Sound:
    """A word's syllables. One without a vowel, such as "hmm", counts as one."""
    if unit in PUNCTUATION:
        return ()
    phones, stress = pronounce(unit)
    spans = syllabify(phones) or [range(len(phones))]
    return tuple(
        ".".join([*(PHONES[phones[place]] for place in span), str(level)])
        for span, level in zip(spans, stress or (0,), strict=True)
    )


def segments(syllable: str) -> Sequence[str]:
    """The phones in their places, and lexical stress in the place of tone."""
    return (*table_symbols(syllable), syllable[-1])


def table_symbols(syllable: str) -> Sequence[str]:
    """Three places for the onset, the vowel, and three for the coda. An empty one is ``-``."""
    phones = syllable.split(".")[:-1]
    vowel = next((place for place, phone in enumerate(phones) if phone in VOWELS), 0)
    empty = ["-"] * _CLUSTER
    onset, coda = phones[:vowel] + empty, phones[vowel + 1 :] + empty
    return (*onset[:_CLUSTER], phones[vowel], *coda[:_CLUSTER])


def similarity(said: str, heard: str) -> float:
    """From 0.5 to 1 with the share of phonetic classes that two phones have in common."""
    if said.isdigit():
        return _OTHER_STRESS
    if "-" in (said, heard):
        return _MISSED_CONSONANT
    first, second = _classes(said), _classes(heard)
    return 0.5 + 0.5 * len(first & second) / max(1, len(first | second))


def morphs(unit: str, sound: Sound) -> Sequence[str]:
    """The syllables as spoken, since English spelling does not divide into them."""
    return sound


@cache
def _classes(phone: str) -> frozenset[str]:
    return frozenset(name for name, members in PHONE_CLASSES.items() if phone in members)
