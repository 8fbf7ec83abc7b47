"""ARPAbet, the spelling of phones and stress in CMUdict and in users' lexicons."""

from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.phonetics.phones import INDEX, VOWELS


class Pronunciation(NamedTuple):
    """Phone indexes, and the stress of each vowel: 0 none, 1 primary, 2 secondary."""

    phones: tuple[int, ...]
    stress: tuple[int, ...]


def parse_arpabet(arpabet: str) -> Pronunciation:
    """Vowels that carry no stress digit are unstressed, but for the first full one of a word."""
    phones, stress = [], []
    has_primary = "1" in arpabet
    for symbol in arpabet.lower().split():
        name, digit = (symbol[:-1], symbol[-1]) if symbol[-1] in "012" else (symbol, "")
        if name not in INDEX or name == "pau" or (digit and name not in VOWELS):
            raise VlbrError(f"{symbol.upper()!r} is not an ARPAbet phone, such as K or AE1")
        if name in VOWELS:
            stress.append(int(digit or (not has_primary and name != "ax")))
            has_primary |= stress[-1] == 1
        phones.append(INDEX["ax" if symbol == "ah0" else name])
    if not phones:
        raise VlbrError("a word must be followed by its phones, as in: cat K AE1 T")
    return Pronunciation(tuple(phones), tuple(stress))
