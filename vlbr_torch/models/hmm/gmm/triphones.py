"""Triphones, and how decision trees tie them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.phonetics.classes import PHONE_CLASSES, class_table
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.phonetics.trees import Forest

#: Each class of phones is asked about the left neighbour, and then about the right one.
QUESTIONS = 2 * len(PHONE_CLASSES)

_CLASSES = class_table()


def triphones(phones: Sequence[int]) -> Tensor:
    """``(N, 3)`` each phone between its neighbours. Beyond the ends lie pauses."""
    return torch.tensor([PAUSE, *phones, PAUSE]).unfold(0, 3, 1)


def answers(contexts: Tensor) -> Tensor:
    """The boolean answers ``(N, QUESTIONS)`` of triphones ``(N, 3)``."""
    return _CLASSES[contexts[:, ::2]].flatten(1)


def tied(forest: Forest, contexts: Tensor) -> Tensor:
    """The leaves ``(N, K)`` of triphones ``(N, 3)``, in a forest of K trees for each phone."""
    count, said = len(forest.roots) // len(_CLASSES), answers(contexts)
    return torch.stack([forest.lookup(said, contexts[:, 1] * count + k) for k in range(count)], 1)
