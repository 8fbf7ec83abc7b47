"""Reading a user's file of phones: a symbol and its classes on each line."""

import logging
import re
import unicodedata
from pathlib import Path

from vlbr_torch.errors import naming
from vlbr_torch.io.text import read_text
from vlbr_torch.phonetics.phones import PhoneSet, check_phone

log = logging.getLogger(__name__)

#: What Kaldi's recipes and the Montreal Forced Aligner call the sounds that are no speech.
NOT_SPEECH = frozenset(("sil", "sp", "spn", "nsn", "lau", "pau"))

_FIELD = re.compile(r'[^\s,;"]+')
_COMMENT = re.compile(r"(?<![^\s,;\"])#.*")
_HEADER = re.compile(r"(phone(me)?|symbol)s? (class(es)?|features?|kind|type)\b.*")


def read_phones(path: str | Path) -> PhoneSet:
    """Read lines such as ``m voiced nasal``. A symbol keeps its case, and a class does not."""
    phones: dict[str, list[str]] = {}
    for number, line in enumerate(unicodedata.normalize("NFC", read_text(path)).split("\n"), 1):
        fields = _FIELD.findall(_COMMENT.sub("", line))
        if not fields or _HEADER.fullmatch(" ".join(fields).lower()):
            continue
        name, classes = fields[0], [field.lower() for field in fields[1:]]
        classes = ["unvoiced" if kind == "voiceless" else kind for kind in classes]
        if name.lower() in NOT_SPEECH and not {"vowel", "voiced", "unvoiced"} & set(classes):
            log.warning("%s, line %d: not used; the pause is added by itself", path, number)
            continue
        with naming(f"{path}, line {number}"):
            check_phone(name, classes, phones)
        phones[name] = classes
    with naming(path):
        return PhoneSet.of([name, *classes] for name, classes in phones.items())
