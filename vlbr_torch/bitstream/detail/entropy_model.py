"""The entropy model of learned detail codes: a network with two hidden layers, in integers alone.

It predicts a logistic distribution for each code of a row, from the rows before, the phones and the
rate level. A sender has all the rows and predicts them at once. A receiver goes row by row, and
gets the same numbers on any processor.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from vlbr_torch.bitstream import kernels
from vlbr_torch.bitstream.limits import LEARNED_MAX_CODE, LEARNED_MAX_LEVEL
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP

#: The fractional bits of weights that multiply, and of all other fixed-point numbers.
FACTOR_BITS, VALUE_BITS = 12, 8
#: The network sees this many earlier rows.
MEMORY = 8
#: The logarithm of a logistic's scale is rounded to one of 52 eighths, from -36 / 8 upwards.
SCALES, SCALES_A_NAT, FIRST_SCALE = 52, 8, -36
#: Its mean is rounded to one of this many offsets from the nearest integer.
OFFSETS = 16
#: A code within this distance of that integer has a symbol of its own. Any other is escaped.
REACH = 15
ESCAPE = 2 * REACH + 1

#: Bounds on the layers' width, the weights and the activations, within which no sum can overflow.
_MAX_WIDTH, _MAX_WEIGHT, _MAX_ACTIVATION = 1024, 1 << 20, 1 << 16
#: The phones are looked up at these samples from the start of a row: two in it and two before it.
_PROBES = (160, 480, -480, -160)


class LogisticParams(NamedTuple):
    """The distribution of each code. Its scale and offset choose a row of the table ``code``.

    Attributes:
        centre: The integer nearest to the mean.
        scale: The index of the scale, below ``SCALES``.
        offset: The index of the mean's offset from the centre, below ``OFFSETS``.
    """

    centre: Integers
    scale: Integers
    offset: Integers


class IntegerEntropyModel:
    """The network. In its shapes, ``R`` counts rows and ``D`` is ``max_level``.

    Attributes:
        max_level: The most codes in a row.
        phone_count: The phones that it has embeddings for.
        arrays: The int32 weights, under the names that ``docs/format.md`` lists.
        weights: The same as int64.
    """

    def __init__(self, arrays: Mapping[str, NDArray[np.int32]]) -> None:
        max_level, width = arrays["carry"].size, arrays["hidden_bias"].size
        self.phone_count = arrays["phones"].size // max(1, len(_PROBES) * width)
        shapes = {
            "past": (4 * max_level, width),
            "phones": (len(_PROBES) * self.phone_count, width),
            "depths": (1 + max_level, width),
            "ages": (1 + MEMORY, width),
            "hidden": (width, width),
            "hidden_bias": (width,),
            "output": (width, 2 * max_level),
            "output_bias": (2 * max_level,),
            "carry": (max_level,),
            **dict.fromkeys(("gains", "steps", "log_gains"), (1 + max_level, max_level)),
        }
        self.max_level = max_level
        self.arrays = {name: arrays[name].copy("C") for name in shapes}
        self.weights = {name: array.astype(np.int64) for name, array in self.arrays.items()}
        intact = (
            array.dtype == np.int32
            and array.shape == shapes[name]
            and abs(self.weights[name]).max() < _MAX_WEIGHT
            for name, array in self.arrays.items()
        )
        if not (0 < max_level <= LEARNED_MAX_LEVEL and 0 < width <= _MAX_WIDTH and all(intact)):
            raise VlbrError("the model's coder has a damaged entropy model")
        self._matrices: dict[str, kernels.Member] = {
            name: (*shapes[name], int(abs(self.weights[name]).max()), self.arrays[name])
            for name in ("past", "hidden", "output")
        }

    @property
    def c_members(self) -> kernels.Member:
        """The members of the C's struct ``EntropyModel``."""
        others = (array for name, array in self.arrays.items() if name not in self._matrices)
        return (
            self.max_level,
            self.phone_count,
            *self._matrices.values(),
            *others,
        )

    def conditioning(self, timeline: Timeline, rate_levels: Integers, first_row: int) -> Integers:
        """Return the ``(R, width)`` input of the first layer that does not depend on any code.

        It embeds the rate level, the number of rows before, up to ``MEMORY``, and the phones.
        """
        rows = first_row + np.arange(len(rate_levels))
        weights = self.weights
        total = weights["depths"][rate_levels] + weights["ages"][np.minimum(rows, MEMORY)]
        for probe, shift in enumerate(_PROBES):
            times = rows * DETAIL_HOP + shift
            phones = timeline.phones[timeline.position(times)]
            total += weights["phones"][probe * self.phone_count + phones] * (times > 0)[:, None]
        return total

    def dequantize(self, codes: Integers, rate_levels: Integers) -> Integers:
        """Return ``(R, D)`` codes times their step sizes, which is how later rows see them."""
        values = (codes * self.weights["steps"][rate_levels]) >> (FACTOR_BITS - VALUE_BITS)
        return values.clip(-_MAX_ACTIVATION, _MAX_ACTIVATION)

    def predict(
        self, history: Integers, conditioning: Integers, rate_levels: Integers
    ) -> LogisticParams:
        """Return the ``(R, D)`` distributions of the codes.

        Args:
            history: ``(R, D, MEMORY)``: the dequantised rows before each row, the latest last.
            conditioning: ``(R, width)``, from the method of that name.
            rate_levels: ``(R,)``.
        """
        weights, previous = self.weights, history[..., -1]
        average, magnitude = history.sum(2) // MEMORY, abs(history).sum(2) // MEMORY
        features = np.concatenate([previous, history[..., -2], average, magnitude], 1)
        hidden = _rectify(self._multiply(features, "past") + conditioning)
        hidden = _rectify(self._multiply(hidden, "hidden") + weights["hidden_bias"])
        output = self._multiply(hidden, "output") + weights["output_bias"]

        # The network predicts dequantised values. The rate level's gains turn those into codes.
        mean = output[:, : self.max_level] + ((previous * weights["carry"]) >> FACTOR_BITS)
        mean = (mean * weights["gains"][rate_levels]) >> FACTOR_BITS
        mean += 1 << (VALUE_BITS - 1)  # a half, so that the shift below rounds to the nearest
        log_scale = output[:, self.max_level :] + weights["log_gains"][rate_levels]
        scale = ((log_scale * SCALES_A_NAT) >> VALUE_BITS) - FIRST_SCALE
        return LogisticParams(
            centre=_clip(mean >> VALUE_BITS, -LEARNED_MAX_CODE, LEARNED_MAX_CODE),
            scale=_clip(scale, 0, SCALES - 1),
            offset=((mean * OFFSETS) >> VALUE_BITS) % OFFSETS,
        )

    def _multiply(self, inputs: Integers, name: str) -> Integers:
        """Return the fixed-point product of ``(R, I)`` inputs and the named ``(I, O)`` matrix."""
        kernel = kernels.find("multiply")
        if not kernel:
            return np.einsum("ri,io->ro", inputs, self.arrays[name]) >> FACTOR_BITS
        outputs = np.empty((len(inputs), self.arrays[name].shape[1]), np.int64)
        arrays = np.ascontiguousarray(inputs, np.int32), outputs
        kernel(kernels.struct(self._matrices[name]), len(inputs), *map(torch.from_numpy, arrays))
        return outputs


def _rectify(values: Integers) -> Integers:
    return _clip(values, 0, _MAX_ACTIVATION)


def _clip(values: Integers, low: int, high: int) -> Integers:
    """Do what `np.clip` does, with less overhead on a single row."""
    return np.minimum(np.maximum(values, low), high)
