"""Reading learned detail in C. Each row waits for the one before, so NumPy cannot batch them."""

import numpy as np
import torch

from vlbr_torch.bitstream.detail.codec import Rows, array_to_rows
from vlbr_torch.bitstream.detail.entropy_model import MEMORY, SOURCE, IntegerEntropyModel
from vlbr_torch.bitstream.entropy.rangecoder import RangeDecoder
from vlbr_torch.bitstream.timeline import Integers, Timeline
from vlbr_torch.ops import kernels

#: The model's arrays, in the order in which the C function takes them.
_INT32_WEIGHTS = "past", "hidden", "output"
_INT64_WEIGHTS = "hidden_bias", "output_bias", "carry", "gains", "steps", "log_gains"


def read_rows(
    decoder: RangeDecoder,
    bounds: Integers,
    model: IntegerEntropyModel,
    timeline: Timeline,
    rate_levels: Integers,
    block_rows: int,
) -> Rows | None:
    """Do what `learned.read_rows` does, given `LearnedDetail.bounds`, ``block_rows`` at a time.

    If the C is not built, or the stream is damaged, this returns None and leaves the decoder alone.
    """
    kernel = kernels.compiled(SOURCE, "read_rows")
    if not kernel:
        return None
    data = np.frombuffer(decoder.data, np.uint8).copy()
    state = np.array([*decoder.state, 0], np.int64)  # the C sets the last number if it fails
    rate_levels = np.array(rate_levels, np.int64)
    history = np.zeros((model.max_level, MEMORY), np.int64)
    weights: list[np.ndarray] = [model.arrays[name] for name in _INT32_WEIGHTS]
    weights += [model.weights[name] for name in _INT64_WEIGHTS]
    rows: list[tuple[int, ...]] = []
    for first in range(0, len(rate_levels), block_rows):
        block_levels = rate_levels[first : first + block_rows]
        conditioning = model.conditioning(timeline, block_levels, first)
        codes = np.zeros((len(block_levels), model.max_level), np.int64)
        arrays = data, state, bounds, conditioning, block_levels, history, codes, *weights
        kernel(*codes.shape, conditioning.shape[1], len(data), *map(torch.from_numpy, arrays))
        if state[-1]:
            return None
        rows += array_to_rows(codes, block_levels) or [()] * len(block_levels)
    decoder.state = tuple(state[:-1].tolist())
    return tuple(rows)
