"""What a transcript holds besides the words that were said."""

import re

#: ``<unk>``, ``[background noise]``, TED-LIUM's ``{breath}`` and Sphinx's ``++COUGH++``.
#: Words in round brackets are spoken, and so are the letters in ``[T]he``.
_MARK = re.compile(
    r"<[^\s<>]+(?:\s[^\s<>]+){0,3}>"
    r"|\[ ?[^\s\[\]]+(?:\s[^\s\[\]]+){0,3} ?\](?![^\W\d])"
    r"|\{[^\s{}]+\}"
    r"|\+\+\w+\+\+"
)


def without_marks(text: str) -> str:
    """A transcript without its marks for noises and unknown words.

    >>> without_marks("<s> Yes [door slams] (he said), 1 < 2 </s>")
    'Yes (he said), 1 < 2'
    """
    return " ".join(filter(None, map(str.strip, _MARK.split(text))))
