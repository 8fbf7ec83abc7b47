"""How much one set of labels tells about another: equations 1 and 2 of Cernak et al. (2014)."""

import torch
from torch import Tensor


def entropy(symbols: Tensor) -> float:
    """The plug-in entropy in bits of ``(N,)`` non-negative integers."""
    counts = torch.bincount(symbols)
    shares = counts[counts > 0].double() / len(symbols)
    return float(-(shares * shares.log2()).sum())


def normalized_mutual_information(classes: Tensor, labels: Tensor) -> float:
    """``I(C; M) / H(C)`` in per cent, for two ``(N,)`` sets of non-negative integers."""
    joint = entropy(classes * (labels.max() + 1) + labels)
    whole = entropy(classes)
    return 100 * (whole + entropy(labels) - joint) / whole if whole else 0.0


def shuffled_floor(classes: Tensor, labels: Tensor, shuffles: int = 20) -> float:
    """What `normalized_mutual_information` gives by chance: its mean over seeded shuffles."""
    generator = torch.Generator().manual_seed(0)
    orders = (torch.randperm(len(labels), generator=generator) for _ in range(shuffles))
    return sum(normalized_mutual_information(classes, labels[order]) for order in orders) / shuffles
