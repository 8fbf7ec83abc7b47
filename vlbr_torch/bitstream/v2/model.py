"""The detail codes' entropy model: two rectified layers, in integers alone.

For each code it gives the nearest whole number to the mean of a logistic, and the row of a table
that holds that logistic. It sees earlier rows, the phones and the depth. A sender has all the rows
and asks for them at once; a receiver goes row by row, and gets the same numbers.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from vlbr_torch.bitstream.v1.limits import DETAIL_HOP
from vlbr_torch.bitstream.v1.timeline import Integers, Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DEAD_ZONE, FINENESS
from vlbr_torch.ops import kernels
from vlbr_torch.phonetics.phones import PHONES

#: The most codes in a row, and their bound.
DETAIL_DEPTH, DETAIL_LIMIT = 64, 127
#: Fractional bits of what multiplies, and of everything else.
FACTOR_BITS, VALUE_BITS = 12, 8
#: Rows that the context's means are taken over.
MEMORY = 8
#: A table's row is for a log scale, in eighths from -4.5, and a sixteenth of a step of the mean.
SCALES, SCALES_A_NAT, FIRST_SCALE, OFFSETS = 52, 8, -36, 16
#: A symbol is a code's distance from the centre plus this, or else the escape after those.
REACH = 15
ESCAPE = 2 * REACH + 1

#: Its inner loops.
SOURCE = Path(__file__).with_name("compiled.c")

_WIDEST, _LARGEST = 1024, 1 << 20  # so that no sum can overflow
_CEILING = 1 << 16  # of a value and of a hidden unit
_PHONES_SEEN = 4


class Forecast(NamedTuple):
    """For each code: the centre, and the scale and the offset that choose the table's row."""

    centre: Integers
    scale: Integers
    offset: Integers


class DetailModel:
    """``arrays`` holds the int32 weights that ``docs/format.md`` lists.

    Attributes:
        depth: The most codes in a row.
        weights: The arrays as int64.
    """

    def __init__(self, arrays: Mapping[str, NDArray[np.int32]]) -> None:
        depth, width = arrays["carry"].size, arrays["hidden_bias"].size
        shapes = {
            "past": (4 * depth, width),
            "phones": (_PHONES_SEEN * len(PHONES), width),
            "depths": (1 + depth, width),
            "ages": (1 + MEMORY, width),
            "hidden": (width, width),
            "hidden_bias": (width,),
            "output": (width, 2 * depth),
            "output_bias": (2 * depth,),
            "carry": (depth,),
            **dict.fromkeys(("gains", "steps", "log_gains"), (1 + depth, depth)),
        }
        self.depth, self.arrays = depth, {name: arrays[name].copy("C") for name in shapes}
        self.weights = {name: each.astype(np.int64) for name, each in self.arrays.items()}
        fitting = (
            (each.dtype, each.shape) == (np.int32, shapes[name])
            and abs(self.weights[name]).max() < _LARGEST
            for name, each in self.arrays.items()
        )
        if not (0 < depth <= DETAIL_DEPTH and 0 < width <= _WIDEST and all(fitting)):
            raise VlbrError("the model's coder has a damaged entropy model")

    def quantize(self, fine: NDArray[np.int32], depths: Integers) -> Integers:
        """The ``(R, depth)`` codes at ``(R,)`` depths, for codes in steps of 1 / ``FINENESS``."""
        unit = FINENESS << FACTOR_BITS
        codes = (abs(fine) * self.weights["gains"][depths] + int(unit * (0.5 - DEAD_ZONE))) // unit
        sent = np.arange(self.depth) < depths[:, None]
        return np.sign(fine) * codes.clip(None, DETAIL_LIMIT) * sent

    def known(self, timeline: Timeline, depths: Integers, first: int = 0) -> Integers:
        """``(R, width)``: what phones, depth and age add to the first layer, from row ``first``."""
        rows = first + np.arange(len(depths))
        weights = self.weights
        terms = weights["depths"][depths] + weights["ages"][rows.clip(None, MEMORY)]
        for place, quarter in enumerate((1, 3, -3, -1)):
            times = rows * DETAIL_HOP + quarter * DETAIL_HOP // 4
            phones = timeline.phones[timeline.position(times)]
            terms += weights["phones"][place * len(PHONES) + phones] * (times > 0)[:, None]
        return terms

    def values(self, codes: Integers, depths: Integers) -> Integers:
        """``(R, depth)`` codes without their depth's gain, as later rows see them."""
        scaled = codes * self.weights["steps"][depths] >> FACTOR_BITS - VALUE_BITS
        return scaled.clip(-_CEILING, _CEILING)

    def forecast(self, recent: Integers, known: Integers, depths: Integers) -> Forecast:
        """``(R, depth)`` each. ``recent`` is ``(R, depth, MEMORY)`` `values`, the latest last."""
        weights, last = self.weights, recent[..., -1]
        means = recent.sum(2) // MEMORY, abs(recent).sum(2) // MEMORY
        x = _times(np.concatenate([last, recent[..., -2], *means], 1), self.arrays["past"]) + known
        x = _times(_rectified(x), self.arrays["hidden"]) + weights["hidden_bias"]
        x = _times(_rectified(x), self.arrays["output"]) + weights["output_bias"]
        mean = x[:, : self.depth] + (last * weights["carry"] >> FACTOR_BITS)
        mean = (mean * weights["gains"][depths] >> FACTOR_BITS) + (1 << VALUE_BITS - 1)
        scale = (x[:, self.depth :] + weights["log_gains"][depths]) * SCALES_A_NAT >> VALUE_BITS
        return Forecast(
            np.minimum(np.maximum(mean >> VALUE_BITS, -DETAIL_LIMIT), DETAIL_LIMIT),
            np.minimum(np.maximum(scale - FIRST_SCALE, 0), SCALES - 1),
            (mean * OFFSETS >> VALUE_BITS) % OFFSETS,
        )


def _times(x: Integers, matrix: NDArray[np.int32]) -> Integers:
    if not (kernel := kernels.compiled(SOURCE, "times")):
        return np.einsum("ri,io->ro", x, matrix) >> FACTOR_BITS
    y = np.empty((len(x), matrix.shape[1]), np.int64)
    kernel(len(x), *matrix.shape, *map(torch.from_numpy, (np.ascontiguousarray(x), matrix, y)))
    return y


def _rectified(x: Integers) -> Integers:
    return np.minimum(np.maximum(x, 0), _CEILING)
