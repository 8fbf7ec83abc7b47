"""Stored probabilities: rows of integer frequencies, found by the longest context that has one."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.entropy.rangecoder import TOTAL
from vlbr_torch.errors import VlbrError

#: What a symbol is coded given, the most telling value first.
Context = tuple[int, ...]

_CACHE_LIMIT = 50_000
#: Each value of a context takes this many bits of the number that stands for it in a search.
_KEY_BITS = 16
#: The most values in a context that the C looks up.
_MAX_CONTEXT = 6


class Table(dict[Context, list[int]]):
    """``table[context]`` is the list of cumulative frequencies, from 0 to ``TOTAL``.

    A row is unfolded when first asked for, so loading is quick and a repeated look-up is that of a
    plain dictionary.

    Attributes:
        contexts: ``(rows, 1 + width)``: the length of each row's context, then the context, padded
            with zeros. The first row's context is empty.
        frequencies: ``(rows, symbols)``, all positive, each row adding up to ``TOTAL``.
    """

    def __init__(self, contexts: NDArray[np.int16], frequencies: NDArray[np.int16]) -> None:
        if not (
            contexts.dtype == frequencies.dtype == np.int16
            and contexts.ndim == frequencies.ndim == 2
            and len(contexts) == len(frequencies)
            and contexts.size > 0
            and contexts[0, 0] == 0
            and (frequencies > 0).all()
            and (frequencies.sum(axis=1) == TOTAL).all()
        ):
            raise VlbrError("the model's coder has a damaged table")
        self.contexts, self.frequencies = contexts, frequencies
        self._bounds: dict[int, list[int]] = {}

    def __missing__(self, context: Context) -> list[int]:
        row = self.row_of(context)
        bounds = self._bounds.get(row)
        if bounds is None:
            bounds = self._bounds[row] = [0, *accumulate(self.frequencies[row].tolist())]
        if len(self) >= _CACHE_LIMIT:
            self.clear()
        self[context] = bounds
        return bounds

    def row_of(self, context: Context) -> int:
        """Return the row of the longest beginning of the context that has one."""
        while context not in self._rows:
            context = context[:-1]
        return self._rows[context]

    def bits(
        self, context: Sequence[np.ndarray], symbols: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        """Return the bits of many symbols at once.

        Args:
            context: Up to three arrays of 16-bit values, which broadcast to the symbols' shape.
            symbols: Of any shape.
        """
        rows = np.zeros(symbols.shape, np.int64)
        keys = np.zeros(symbols.shape, np.int64)
        for values, (stored_keys, stored_rows) in zip(context, self._sorted_keys, strict=False):
            keys = (keys << _KEY_BITS) + values
            if len(stored_keys):
                nearest = np.searchsorted(stored_keys[:-1], keys)
                rows = np.where(stored_keys[nearest] == keys, stored_rows[nearest], rows)
        return np.log2(TOTAL / self.frequencies[rows, symbols].astype(np.float64))

    @cached_property
    def search_arrays(self) -> tuple[int, int, NDArray[np.int32], NDArray[np.int32]]:
        """The members of the C's struct ``Table``: two sizes, the sorted keys and the bounds."""
        keys = sorted(
            (len(context), *context, *[0] * (_MAX_CONTEXT - len(context)), row)
            for context, row in self._rows.items()
            if len(context) <= _MAX_CONTEXT
        )
        bounds = np.pad(self.frequencies, ((0, 0), (1, 0))).cumsum(1, np.int32)
        return len(keys), self.frequencies.shape[1], np.array(keys, np.int32), bounds.copy("C")

    @cached_property
    def _rows(self) -> dict[Context, int]:
        return {tuple(key[1 : 1 + key[0]]): row for row, key in enumerate(self.contexts.tolist())}

    @cached_property
    def _sorted_keys(self) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        """For each length from 1 up: its contexts as single sorted numbers, and their rows."""
        lengths, *columns = self.contexts.astype(np.int64).T
        keys = np.zeros(len(lengths), np.int64)
        by_length = []
        for length, values in enumerate(columns, start=1):
            keys = (keys << _KEY_BITS) + values
            rows = np.flatnonzero(lengths == length)
            rows = rows[np.argsort(keys[rows])]
            by_length.append((keys[rows], rows))
        return by_length
