"""Mandarin for the hearer model. A syllable is written in pinyin with its tone: ``sheng4``."""

import logging
import re
import unicodedata
import warnings
from collections.abc import Sequence

import pypinyin

from vlbr_torch.prosody.hearer.language import PUNCTUATION, Sound, has_han

with warnings.catch_warnings(action="ignore"):  # jieba tries the deprecated pkg_resources
    import jieba

jieba.setLogLevel(logging.WARNING)

_MARKS = str.maketrans("。、—…", ".,,,")
_CLITICS = frozenset("的了着过们地得")

#: Initials by place of articulation, and by manner.
_PLACES = ("b p m f", "d t n l", "g k h", "j q x", "zh ch sh r", "z c s")
_MANNERS = ("b d g", "p t k", "j zh z", "q ch c", "f h x sh s", "m n", "l r")
_SYLLABLE = re.compile(r"([zcs]h|[bpmfdtnlgkhjqxrzcs](?=[aeiouv])|)(.*)(\d)")
_FINAL = re.compile(r"([iuv](?=[aeo])|)(.?)(.*)")
#: Table 1 of the paper, which prints only these rows.
_PRINTED = {
    "ang": {0.9: "ong an", 0.8: "eng ing", 0.5: "en in ian"},
    "ian": {0.9: "an", 0.8: "en", 0.5: "in"},
    "h": {0.9: "g k", 0.8: "d t p", 0.5: "n l r"},
}
_OTHER_TONE, _UNLIKE = 0.9, 0.3


def units(text: str) -> list[str]:
    """The words of a text, and its punctuation. A space always ends a word."""
    return tidy(jieba.cut(text))


def tidy(segmented: Sequence[str]) -> list[str]:
    """Make the marks of segmented text plain, and drop what is not said."""
    plain = (unicodedata.normalize("NFKC", unit.translate(_MARKS)) for unit in segmented)
    return [unit for unit in plain if unit in PUNCTUATION or any(map(str.isalnum, unit))]


def common_words(count: int) -> dict[str, int]:
    """The commonest words in jieba's dictionary, with their counts."""
    with jieba.get_dict_file() as file:
        entries = [line.decode().split()[:2] for line in file]
    entries.sort(key=lambda entry: -int(entry[1]))
    return {word: int(frequency) for word, frequency in entries[:count]}


def is_clitic(unit: str) -> bool:
    """Whether the word is a particle that joins the prosodic word before it."""
    return unit in _CLITICS


def sound(unit: str) -> Sound:
    """A syllable for each character. Digits and Latin letters have none here."""
    if not all(map(has_han, unit)):
        return ()
    said = pypinyin.lazy_pinyin(unit, pypinyin.Style.TONE3, neutral_tone_with_five=True)
    return tuple(said) if len(said) == len(unit) and all(map(_SYLLABLE.match, said)) else ()


def segments(syllable: str) -> Sequence[str]:
    """The initial (``-`` for none), the final and the tone.

    >>> segments("sheng4"), segments("yan2"), segments("wu3")
    (('sh', 'eng', '4'), ('-', 'ian', '2'), ('-', 'u', '3'))
    """
    parts = _SYLLABLE.match(syllable)
    initial, final, tone = parts.groups() if parts else ("", syllable, "5")
    for spelled, said in (("^yu", "v"), ("^yi?", "i"), ("^wu?", "u")):
        final = re.sub(spelled, said, final)
    if initial in ("j", "q", "x"):
        final = re.sub("^u", "v", final)
    return (initial or "-", final, tone)


def table_symbols(syllable: str) -> Sequence[str]:
    """The whole syllable, as in Table 2 of the paper."""
    return (syllable,)


def similarity(said: str, heard: str) -> float:
    """The paper's figures where it prints them, and otherwise a rule in their manner."""
    if said.isdigit():
        return _OTHER_TONE
    if said in _PRINTED:
        rows = _PRINTED[said].items()
        return next((value for value, others in rows if heard in others.split()), _UNLIKE)
    if said[0] in "aeiouv" and heard[0] in "aeiouv":
        pairs = zip(_FINAL.findall(said)[0], _FINAL.findall(heard)[0], strict=True)
        return (1.0, 0.8, 0.5, _UNLIKE)[sum(first != second for first, second in pairs)]
    for value, groups in ((0.9, _PLACES), (0.8, _MANNERS)):
        if any({said, heard} <= set(group.split()) for group in groups):
            return value
    return _UNLIKE


def morphs(unit: str, sound: Sound) -> Sequence[str]:
    """The characters, as in Figure 1 of the paper."""
    return tuple(unit)
