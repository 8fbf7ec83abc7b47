"""Triphones, and how decision trees tie them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vlbr_torch.phonetics.classes import class_table, phone_classes
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet
from vlbr_torch.phonetics.trees import Forest


def question_count(phone_set: PhoneSet) -> int:
    """Each class of phones is asked about the left neighbour, and then about the right one."""
    return 2 * len(phone_classes(phone_set))


def triphones(phones: Sequence[int]) -> Tensor:
    """``(N, 3)`` each phone between its neighbours. Beyond the ends lie pauses."""
    return torch.tensor([PAUSE, *phones, PAUSE]).unfold(0, 3, 1)


def answers(contexts: Tensor, phone_set: PhoneSet) -> Tensor:
    """The boolean answers ``(N, questions)`` of triphones ``(N, 3)``."""
    return class_table(phone_set)[contexts[:, ::2]].flatten(1)


def tied(forest: Forest, contexts: Tensor, phone_set: PhoneSet = ENGLISH) -> Tensor:
    """The leaves ``(N, K)`` of triphones ``(N, 3)``, in a forest of K trees for each phone."""
    count, said = len(forest.roots) // len(phone_set), answers(contexts, phone_set)
    return torch.stack([forest.lookup(said, contexts[:, 1] * count + k) for k in range(count)], 1)
