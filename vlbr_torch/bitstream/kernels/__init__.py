"""The usual kind of stream in C: ``streams.c`` and the headers that it includes.

The Python defines the format, and the C follows it function by function, under the same names.
Wherever the C meets something unusual or damaged, it gives up, and the Python does the work or
words the refusal.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.ops import kernels

_SOURCE = Path(__file__).with_name("streams.c")

#: What the C gives in place of a size or a length.
GAVE_UP = -1

#: A member of a C struct: an integer, a contiguous array, or a struct within it.
Member = int | np.ndarray | Tensor | tuple["Member", ...]


def find(function: str) -> kernels.Kernel | None:
    """Return a function of ``streams.c``, or None if that is not built."""
    return kernels.compiled(_SOURCE, function)


def struct(*members: Member) -> Tensor:
    """Return a C struct of 64-bit members. An array becomes a pointer, and is kept alive."""
    words = torch.tensor(_words(members), dtype=torch.int64, device="cpu")
    words.members = members  # type: ignore[attr-defined]
    return words


def _words(member: Member) -> list[int]:
    if isinstance(member, tuple):
        return [word for inner in member for word in _words(inner)]
    if isinstance(member, np.ndarray):
        assert member.flags.c_contiguous
        return [member.ctypes.data]
    if isinstance(member, Tensor):
        assert member.is_cpu and member.is_contiguous()
        return [member.data_ptr()]
    return [member]
