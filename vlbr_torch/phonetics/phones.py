"""The phone set: CMUdict's 39 phones, schwa and the pause, spelled as Festival spells them.

A phone's index is its place in ``PHONES``. Streams and models depend on that order.
"""

VOWELS = (
    "aa", "ae", "ah", "ao", "aw", "ax", "ay", "eh", "er", "ey", "ih", "iy", "ow", "oy", "uh", "uw",
)  # fmt: skip
SONORANTS = ("l", "m", "n", "ng", "r", "w", "y")
VOICED_OBSTRUENTS = ("b", "d", "dh", "g", "jh", "v", "z", "zh")
VOICELESS = ("ch", "f", "hh", "k", "p", "s", "sh", "t", "th")

PHONES = ("pau", *VOWELS, *SONORANTS, *VOICED_OBSTRUENTS, *VOICELESS)
INDEX = {name: index for index, name in enumerate(PHONES)}
PAUSE = INDEX["pau"]

_MANNERS = (("pau",), VOWELS, SONORANTS, VOICED_OBSTRUENTS, VOICELESS)
#: For each phone: 0 pause, 1 vowel, 2 sonorant, 3 voiced obstruent, 4 voiceless obstruent.
BROAD_CLASS = tuple(kind for kind, names in enumerate(_MANNERS) for _ in names)
IS_VOICED = tuple(0 < kind < 4 for kind in BROAD_CLASS)


def is_vowel(phone: int) -> bool:
    """Whether the phone with this index is a syllable nucleus."""
    return BROAD_CLASS[phone] == 1
