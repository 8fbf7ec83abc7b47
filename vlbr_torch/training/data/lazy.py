"""Sequences and tensors as long as a corpus, kept out of the process's own memory."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Item = TypeVar("Item")
Value = TypeVar("Value")


class Mapped(Sequence[Value], Generic[Item, Value]):
    """``function`` of each of ``items``, computed whenever it is asked for."""

    def __init__(self, function: Callable[[Item], Value], items: Sequence[Item]) -> None:
        self.function, self.items = function, items

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        chosen: Any = self.items[index]
        return Mapped(self.function, chosen) if isinstance(index, slice) else self.function(chosen)

    def __iter__(self) -> Iterator[Value]:
        return map(self.function, self.items)

    def where(self, wanted: Callable[[Item], bool]) -> "Mapped[Item, Value]":
        """The same for some of the items."""
        return Mapped(self.function, list(filter(wanted, self.items)))


class Spool:
    """A tensor that grows along its first dimension, in a nameless file in ``folder``."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)  # if an error comes before `close`
        self._empty = np.zeros(0)

    def append(self, rows: Tensor) -> None:
        """Add ``(N, ...)`` rows, of the same shape and type as the others."""
        array = rows.numpy()
        self._empty = np.zeros((0, *array.shape[1:]), array.dtype)
        self._file.write(array.tobytes())

    def close(self) -> Tensor:
        """All the rows, mapped into memory, which the system can take back at any time."""
        with self._file as file:
            if not file.tell():
                return torch.from_numpy(self._empty)
            file.flush()
            flat = np.memmap(file, self._empty.dtype, "r+")
        return torch.from_numpy(flat.reshape(-1, *self._empty.shape[1:]))


def zeros_on_disk(folder: Path, *shape: int) -> Tensor:
    """A float32 tensor that is kept as a `Spool`'s is."""
    with tempfile.TemporaryFile(dir=folder) as file:
        flat = np.memmap(file, np.float32, "w+", shape=math.prod(shape))
    return torch.from_numpy(flat.reshape(shape))


def chunks(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    """Consecutive slices of ``size`` items; the last may have fewer."""
    return (items[start : start + size] for start in range(0, len(items), size))
