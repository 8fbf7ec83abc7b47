"""Syllables from phones by rule, so that their boundaries need not be sent."""

from collections.abc import Sequence

from vlbr_torch.phonetics.phones import ENGLISH, INDEX, PAUSE, PHONES, BroadClass, PhoneSet

_CLUSTERS = (
    "p l, p r, p y, b l, b r, b y, t r, t w, d r, d w, k l, k r, k w, k y, g l, g r, g w, g y, "
    "f l, f r, f y, v y, th r, th w, sh r, hh y, hh w, m y, s l, s w, s m, s n, s f, s p, s t, "
    "s k, s p l, s p r, s p y, s t r, s k l, s k r, s k w, s k y"
)
#: The consonant sequences that can begin an English syllable.
_ONSETS = frozenset(
    [tuple(INDEX[name] for name in cluster.split()) for cluster in _CLUSTERS.split(",")]
    + [(phone,) for phone, name in enumerate(PHONES) if name != "ng"]
)
_LONGEST_ONSET = max(map(len, _ONSETS))


def syllabify(phones: Sequence[int], phone_set: PhoneSet = ENGLISH) -> list[range]:
    """The positions of each syllable's phones: one syllable for each vowel.

    Consonants between two vowels give the second the longest onset that is allowed: one of
    English's, or in another language one consonant, or an obstruent and a sonorant. Those next to a
    pause join the nearest vowel. Pauses, and consonants that pauses cut off from every vowel, are
    in no syllable. Streams depend on this rule.

    >>> [tuple(span) for span in syllabify([INDEX[p] for p in "pau eh k s t r ax".split()])]
    [(1, 2), (3, 4, 5, 6)]
    """
    syllables: list[range] = []
    start, vowel = 0, None
    for position, phone in enumerate([*phones, PAUSE]):
        if phone == PAUSE:
            if vowel is not None:
                syllables.append(range(start, position))
            start, vowel = position + 1, None
        elif phone_set.is_vowel(phone):
            if vowel is not None:
                boundary = max(vowel + 1, position - _LONGEST_ONSET)
                while boundary < position and not _is_onset(phones[boundary:position], phone_set):
                    boundary += 1
                syllables.append(range(start, boundary))
                start = boundary
            vowel = position
    return syllables


def _is_onset(consonants: Sequence[int], phone_set: PhoneSet) -> bool:
    if phone_set.is_english:
        return tuple(consonants) in _ONSETS
    are_sonorant = [phone_set.broad_classes[phone] == BroadClass.SONORANT for phone in consonants]
    return len(consonants) == 1 or are_sonorant == [False, True]
