"""Batches of similar length under a memory budget."""

from collections.abc import Sequence

import torch

#: Samples in a padded batch. A CPU is fastest on what fits its caches; a GPU wants to be filled.
_CPU_BUDGET, _DEVICE_BUDGET = 1 << 19, 1 << 24
#: What a shorter item counts as: it is padded to whole frames, and each frame to a transform.
_LEAST = 2048


def batches(lengths: Sequence[int], device: torch.device) -> list[list[int]]:
    """Positions in ``lengths``, grouped so that each group, padded, is within the budget."""
    budget = _CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET
    groups: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if groups and (len(groups[-1]) + 1) * max(lengths[index], _LEAST) <= budget:
            groups[-1].append(index)
        else:
            groups.append([index])
    return groups
