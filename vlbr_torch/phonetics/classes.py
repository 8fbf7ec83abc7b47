"""The classes of phones that decision trees ask about."""

from functools import cache
from itertools import chain

import torch
from torch import Tensor

from vlbr_torch.phonetics.phones import ENGLISH, BroadClass, PhoneSet

#: English's further classes.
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

#: The classes that every set has, by the broad classes that they are made of.
_BROAD = {
    "Vowel": [BroadClass.VOWEL],
    "Consonant": [BroadClass.SONORANT, BroadClass.VOICED_OBSTRUENT, BroadClass.VOICELESS],
    "Sonorant": [BroadClass.VOWEL, BroadClass.SONORANT],
    "Sonorant_Consonant": [BroadClass.SONORANT],
    "Obstruent": [BroadClass.VOICED_OBSTRUENT, BroadClass.VOICELESS],
    "Voiced_Obstruent": [BroadClass.VOICED_OBSTRUENT],
    "Voiced_Consonant": [BroadClass.SONORANT, BroadClass.VOICED_OBSTRUENT],
    "Voiceless": [BroadClass.VOICELESS],
    "Voiceless_Or_Pause": [BroadClass.VOICELESS, BroadClass.PAUSE],
}


@cache
def phone_classes(phone_set: PhoneSet) -> dict[str, tuple[str, ...]]:
    """Each class's members. Stored trees depend on the order. Each phone is a class of its own."""
    phones = list(zip(phone_set.names, phone_set.broad_classes, phone_set.classes, strict=True))
    classes = {
        name: tuple(phone for kind in kinds for phone, own_kind, _ in phones if own_kind == kind)
        for name, kinds in _BROAD.items()
    }
    if phone_set.is_english:
        classes |= {name: tuple(members.split()) for name, members in _ARTICULATION.items()}
    else:
        for name in dict.fromkeys(chain(*phone_set.classes)):
            classes[f"is_{name}"] = tuple(phone for phone, _, listed in phones if name in listed)
    classes |= {name: (name,) for name in phone_set.names}
    return {name: members for name, members in classes.items() if members}


@cache
def class_table(phone_set: PhoneSet) -> Tensor:
    """``(phones, classes)``, on the CPU: whether each phone is in each of the `phone_classes`."""
    classes = phone_classes(phone_set).values()
    rows = [[name in members for members in classes] for name in phone_set.names]
    return torch.tensor(rows, device="cpu")


PHONE_CLASSES = phone_classes(ENGLISH)
