"""The emphasis categories and phone types of Meng et al. (2012), and the statistics over them."""

from collections.abc import Iterable
from enum import IntEnum

import torch
from torch import Tensor

from vlbr_torch.phonetics.classes import PHONE_CLASSES
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.script import Script


class Category(IntEnum):
    """Where a phone stands relative to an emphasised word. The paper counts them from 1."""

    IN_PRIMARY = 0
    BEFORE_PRIMARY = 1
    AFTER_PRIMARY = 2
    WORD_BEFORE = 3
    WORD_AFTER = 4
    ELSEWHERE = 5


#: The nine phone types, as keys of ``PHONE_CLASSES``.
TYPES = ("Long_Vowel", "Short_Vowel", "Stop", "Nasal", "Fricative", "r", "l", "Glide", "Affricate")

#: The paper's Table 1, ``(types, categories)``: mean duration in ms, and mean F0 in Hz.
PAPER_DURATIONS = (
    (79, 72, 61, 55, 47, 49),
    (65, 33, 39, 39, 37, 33),
    (127, 92, 100, 78, 74, 70),
    (40, 38, 27, 35, 36, 30),
    (76, 53, 55, 60, 63, 53),
    (68, 58, 70, 45, 39, 46),
    (61, 52, 41, 36, 32, 44),
    (155, 125, 89, 115, 121, 118),
    (103, 70, 48, 107, 58, 60),
)
PAPER_F0 = (
    (207, 190, 182, 189, 179, 188),
    (217, 192, 183, 189, 177, 187),
    (191, 185, 183, 179, 159, 180),
    (188, 191, 182, 181, 167, 182),
    (189, 183, 215, 175, 168, 183),
    (192, 188, 189, 193, 180, 185),
    (195, 188, 184, 179, 171, 184),
    (187, 181, 193, 177, 173, 177),
    (188, 192, 190, 224, 172, 189),
)

_TYPE = tuple(
    next((k for k, kind in enumerate(TYPES) if name in PHONE_CLASSES[kind]), -1) for name in PHONES
)


def phone_types(phones: Iterable[int]) -> Tensor:
    """``(N,)`` each phone's place in `TYPES`, and -1 for a pause."""
    return torch.tensor([_TYPE[phone] for phone in phones], dtype=torch.long)


def categorize(script: Script) -> Tensor:
    """``(N,)`` each phone's `Category`. A word between two emphasised ones is ``WORD_BEFORE``."""
    categories = torch.full((len(script.phones),), Category.ELSEWHERE)
    marked = [False, *(spoken.word.emphasized for spoken in script.words), False]
    for index, word in enumerate(script.words):
        previous, this, following = marked[index : index + 3]
        if this:
            syllables = [script.syllables[i] for i in word.syllables]
            ranked = sorted(
                syllables, key=lambda syllable: (not syllable.accented, not syllable.stressed)
            )
            mark_word(categories, word.phones, ranked[0].phones if ranked else word.phones)
        elif previous or following:
            beside = Category.WORD_BEFORE if following else Category.WORD_AFTER
            categories[word.phones.start : word.phones.stop] = beside
    return categories


def mark_word(categories: Tensor, word: range, primary: range) -> None:
    """Enter an emphasised word, whose primary stress is on the phones of ``primary``."""
    categories[word.start : primary.start] = Category.BEFORE_PRIMARY
    categories[primary.start : primary.stop] = Category.IN_PRIMARY
    categories[primary.stop : word.stop] = Category.AFTER_PRIMARY


def typical_values(table: Tensor, counts: Tensor) -> Tensor:
    """The mean of ``table (types, categories)`` over the phones in each sub-node.

    ``counts (..., categories, types)`` are its phones. The result is ``(..., categories)``, and 0
    for an empty sub-node.
    """
    return (counts * table.T).sum(-1) / counts.sum(-1).clamp_min(1)


def selection_costs(target: Tensor, typical: Tensor, category: Tensor) -> Tensor:
    """Equation 1: the cost ``(N, categories)`` of each sub-node of a leaf, infinite if empty.

    Args:
        target: ``(N,)`` the table's value for each phone's own category and type.
        typical: ``(N, categories)`` the `typical_values` of its leaf.
        category: ``(N,)`` its own category.
    """
    costs = (1 - typical / target[:, None]).abs().scatter(1, category[:, None], 0.0)
    return costs.where(typical > 0, torch.inf)


def select(target: Tensor, typical: Tensor, category: Tensor) -> tuple[Tensor, Tensor]:
    """The cheapest sub-node ``(N,)``, and the factor ``(N,)`` of equation 4 that compensates it.

    The arguments are those of `selection_costs`. Every leaf needs a sub-node that is not empty.
    """
    filled = typical.gather(1, category[:, None])[:, 0] > 0
    chosen = category.where(filled, selection_costs(target, typical, category).argmin(1))
    compensation = target / typical.gather(1, chosen[:, None])[:, 0]
    return chosen, compensation.where(~filled, 1.0)
