"""Linear prediction, in integers, of the mean and spread of each embedded detail code.

A code is predicted from the phones around its row, from the codes before it in the row, and from
those of the row above up to its own column. It never depends on a later column, so cutting the rows
shorter leaves the cost of what remains as it was.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vlbr_torch.bitstream.limits import EMBEDDED_MAX_CODE, EMBEDDED_MAX_LEVEL
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.phonetics.phones import PAUSE

#: The phones are looked up at these samples from the start of a row: four frames of 20 ms.
_PROBES = np.array([-160, 160, 480, 800])
#: A row has five contexts. Four name the phone at each probe. The fifth is a pattern of four bits:
#: three say which neighbouring probes have a boundary between them, and one marks the first row.
FIRST_ROW_BIT = 8
#: A prediction is a sum of weights without this many of its lowest bits.
FRACTION_BITS = 8


def context_count(phone_count: int) -> int:
    """Return how many contexts there are with this many phones. The patterns come last."""
    return len(_PROBES) * phone_count + 2 * FIRST_ROW_BIT


def weights_shape(phone_count: int) -> tuple[int, int, int]:
    """Return the shape of a `Predictor`'s weights."""
    return context_count(phone_count) + 2 * EMBEDDED_MAX_LEVEL, EMBEDDED_MAX_LEVEL, 2


def row_contexts(timeline: Timeline) -> tuple[Integers, NDArray[np.bool_]]:
    """Return the rows' ``(R, 5)`` contexts, and ``(R,)`` flags for rows wholly within a pause."""
    starts = np.arange(timeline.rows) * DETAIL_HOP
    positions = timeline.position(starts[:, None] + _PROBES)
    phones = timeline.phones[positions]
    boundaries = (np.diff(positions) > 0) @ [1, 2, 4]
    phone_count = len(timeline.phone_set)
    pattern = len(_PROBES) * phone_count + boundaries + FIRST_ROW_BIT * (starts == 0)
    contexts = np.column_stack([phones + phone_count * np.arange(len(_PROBES)), pattern])
    return contexts, (phones == PAUSE).all(axis=1)


class Predictor:
    """Predicts all codes at once with `predict`, or one by one with its packed terms.

    A packed term is a long integer, so that one addition updates every running sum. It has 64 bits
    for each code of this row and then of the next: 32 for its mean, and 32 for its spread.

    Attributes:
        weights: `weights_shape`: what each context, each code of the row and each code of the row
            above adds to each code's mean and spread. A code counts with its value for the mean,
            and with its magnitude for the spread.
    """

    def __init__(self, weights: NDArray[np.int16], phone_count: int) -> None:
        if weights.dtype != np.int16 or weights.shape != weights_shape(phone_count):
            raise VlbrError("the model's coder has damaged weights for the detail layer")
        self.weights, self._contexts = weights, context_count(phone_count)

    def predict(self, contexts: Integers, codes: Integers) -> tuple[Integers, Integers]:
        """Return the means and the spreads of ``(R, D)`` codes, given their `row_contexts`."""
        width = codes.shape[1]
        sums = self.weights[: self._contexts, :width][contexts.T].sum(axis=0, dtype=np.int64)
        # Double precision holds these sums exactly, and multiplies faster than integers do.
        own, above = (weights[:width, :width].astype(float) for weights in self._code_weights)
        for side, inputs in enumerate((codes, abs(codes))):
            terms = inputs @ own[..., side]
            terms[1:] += inputs[:-1] @ above[..., side]
            sums[..., side] += terms.astype(np.int64)
        sums >>= FRACTION_BITS
        return sums[..., 0], sums[..., 1]

    @cached_property
    def context_terms(self) -> list[int]:
        """The packed term of each context. A pattern's adds 2**31, to keep every sum positive."""
        bias = _pack(np.full((EMBEDDED_MAX_LEVEL, 2), 1 << 31))
        terms = [_pack(weights) for weights in self.weights[: self._contexts]]
        first_pattern = self._contexts - 2 * FIRST_ROW_BIT
        return terms[:first_pattern] + [term + bias for term in terms[first_pattern:]]

    @cached_property
    def code_terms(self) -> list[list[int]]:
        """The packed term of each column's symbols, for the sums that follow that column's."""
        own, above = self._code_weights
        codes = range(-EMBEDDED_MAX_CODE, EMBEDDED_MAX_CODE + 1)
        terms = []
        for column in range(EMBEDDED_MAX_LEVEL):
            weights = np.concatenate([own[column, column + 1 :], above[column]])
            terms.append([_pack(weights * [code, abs(code)]) for code in codes])
        return terms

    @cached_property
    def _code_weights(self) -> tuple[Integers, Integers]:
        """The weights of the row and of the row above, with zeros for codes that are not seen."""
        own, above = np.split(self.weights[self._contexts :].astype(np.int64), 2)
        ones = np.ones((EMBEDDED_MAX_LEVEL, EMBEDDED_MAX_LEVEL), np.int64)
        return own * np.triu(ones, 1)[..., None], above * np.triu(ones)[..., None]


def _pack(values: np.ndarray) -> int:
    """Return the sum of ``values.flat[n] << 32 * n``."""
    values = values.astype(np.int64)
    positive = np.maximum(values, 0).astype("<u4").tobytes()
    negative = np.maximum(-values, 0).astype("<u4").tobytes()
    return int.from_bytes(positive, "little") - int.from_bytes(negative, "little")
