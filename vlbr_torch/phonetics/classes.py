"""The classes of phones that decision trees ask about."""

import torch
from torch import Tensor

from vlbr_torch.phonetics.phones import PHONES, SONORANTS, VOICED_OBSTRUENTS, VOICELESS, VOWELS

_ARTICULATION = {
    "Front_Vowel": "ae eh ey ih iy",
    "Central_Vowel": "ah ax er",
    "Back_Vowel": "aa ao ow uh uw",
    "High_Vowel": "ih iy uh uw",
    "Mid_Vowel": "ah ax eh er ey ow",
    "Low_Vowel": "aa ae ao aw ay",
    "Rounded_Vowel": "ao ow oy uh uw",
    "Short_Vowel": "ae ah ax eh ih uh",
    "Long_Vowel": "aa ao aw ay er ey iy ow oy uw",
    "Reduced_Vowel": "ax er ih",
    "Diphthong": "aw ay ey ow oy",
    "Front_Offglide": "ay ey iy oy y",
    "Back_Offglide": "aw ow uw w",
    "Open_Onset": "aa ah aw ay",
    "Rhotic": "er r",
    "Rounded": "ao ow oy uh uw w",
    "Stop": "b d g k p t",
    "Voiced_Stop": "b d g",
    "Voiceless_Stop": "k p t",
    "Closure": "b ch d g jh k p t",
    "Nasal": "m n ng",
    "Fricative": "dh f hh s sh th v z zh",
    "Voiced_Fricative": "dh v z zh",
    "Voiceless_Fricative": "f hh s sh th",
    "Weak_Fricative": "dh f th v",
    "Sibilant": "ch jh s sh z zh",
    "Affricate": "ch jh",
    "Liquid": "l r",
    "Glide": "w y",
    "Approximant": "l r w y",
    "Labial": "b f m p v w",
    "Bilabial": "b m p",
    "Labiodental": "f v",
    "Dental": "dh th",
    "Alveolar": "d l n s t z",
    "Alveolar_Closure": "d n t",
    "Alveolar_Fricative": "s z",
    "Postalveolar": "ch jh sh zh",
    "Coronal": "ch d dh jh l n r s sh t th z zh",
    "Velar": "g k ng",
}

#: Each class's members. Stored trees depend on the order. Each phone is also a class of its own.
PHONE_CLASSES: dict[str, tuple[str, ...]] = {
    "Vowel": VOWELS,
    "Consonant": (*SONORANTS, *VOICED_OBSTRUENTS, *VOICELESS),
    "Sonorant": (*VOWELS, *SONORANTS),
    "Sonorant_Consonant": SONORANTS,
    "Obstruent": (*VOICED_OBSTRUENTS, *VOICELESS),
    "Voiced_Obstruent": VOICED_OBSTRUENTS,
    "Voiced_Consonant": (*SONORANTS, *VOICED_OBSTRUENTS),
    "Voiceless": VOICELESS,
    "Voiceless_Or_Pause": (*VOICELESS, "pau"),
    **{name: tuple(members.split()) for name, members in _ARTICULATION.items()},
    **{name: (name,) for name in PHONES},
}


def class_table() -> Tensor:
    """``(len(PHONES), len(PHONE_CLASSES))``: whether each phone is in each class."""
    return torch.tensor([[name in kind for kind in PHONE_CLASSES.values()] for name in PHONES])
